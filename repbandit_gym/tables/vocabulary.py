"""What a heading or a row's name suggests that its cells hold."""

import re

SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "avg", "median", "std", "all"}
"""The names that surely are no task or arm of a wide table."""
REPEATS = r"(rep(licat\w+|eat|etition)?|block|plot|seed|run|fold|trial|split|(re)?sample|item|question)s?"
"""A pattern for the headings of columns that number replicates."""

# Each of the patterns below is matched against the whole of what `words_of` gives.
_COUNTED = r"(trials|samples|observations|obs|impressions|visits|visitors|views|attempts|pulls|examples)"
_COUNT = re.compile(
    r"(#|num|number|count|no of)( .+)?|(.+ )?(#|count|cnt)|no|nr|counts|(sample )?size|freq|frequency|support"
    rf"|(total )?n|n ([a-z]+s|test|train|val|eval|total|of .+)|(n|num|total)? ?{_COUNTED}"
)
_COUNTER = re.compile(
    rf"({REPEATS}|iter|iteration|epoch|step|round|episode)( (id|idx|index|no|number))?|(.+ )?(id|idx)|index"
)
_STATISTIC = r"(average|avg|mean|geomean|median|total|totals|subtotal|sum|overall|stdev|stddev|std)"
_TALLY = r"(ranks?|ranking|wins|won|losses|ties|best|worst|min|max|minimum|maximum|sd|se|sem|variance|count|lsd|w t l)"
_SUMMARY = re.compile(
    rf"{_STATISTIC}( .+)?|.+ {_STATISTIC}|((#|n|no|num|number|times)( of)? )?{_TALLY}( count)?|#|n"
    r"|win (rate|count|tie loss|draw loss)|wins ties losses|standard (deviation|error)|p value"
)
_MEASURE = re.compile(
    r"(.+ )?(score|accuracy|acc|correct|reward|yield|loss|error|rmse|mse|mae|auc|f1|result|outcome|value|success"
    r"|return|rating|latency|runtime|response|converted|clicked)"
)
_ARM = re.compile(
    r"(arm|model|classifier|method|algorithm|algo|agent|policy|variety|genotype|cultivar|treatment|variant|drug"
    r"|system|solver|optimi[sz]er|prompt|config|configuration)( (name|id))?"
)
_TASK = re.compile(
    r"(task|data ?set|benchmark|subject|site|location|env|environment|problem|game|segment|domain)( (name|id))?"
)
_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])")
_WORD = re.compile(r"#|[^\W_]+#?")  # The language C# is one word.


def words_of(name: str) -> str:
    """The name's words in lower case, with a space between them: "Average_Rank" gives "average rank"."""
    return " ".join(_WORD.findall(_WORD_BREAK.sub(" ", name).casefold()))


def is_count(name: str) -> bool:
    """Whether this is like "n", "#" or "num_trials"."""
    return bool(_COUNT.fullmatch(words_of(name)))


def is_mean(name: str) -> bool:
    """Whether this is like "mean" or "avg_score"."""
    return not {"mean", "average", "avg"}.isdisjoint(words_of(name).split())


def is_counter(name: str) -> bool:
    """Whether this is like "seed", "iteration" or "question_id"."""
    return bool(_COUNTER.fullmatch(words_of(name)))


def is_summary(name: str) -> bool:
    """Whether this is like "Average rank" or "Wins"."""
    return bool(_SUMMARY.fullmatch(words_of(name)))


def is_measure(name: str) -> bool:
    """Whether this is like "accuracy" or "yield": the heading of a long table's rewards, and hardly an arm."""
    return bool(_MEASURE.fullmatch(words_of(name)))


def is_arm(name: str) -> bool:
    """Whether this is like "model" or "variety": the heading of a column of arms."""
    return bool(_ARM.fullmatch(words_of(name)))


def is_task(name: str) -> bool:
    """Whether this is like "dataset" or "site": the heading of a column of tasks."""
    return bool(_TASK.fullmatch(words_of(name)))
