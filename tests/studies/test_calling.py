"""How `run` and `arun` call a user's function."""

import asyncio
import contextvars
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from studies.helpers import MEANS, create

import repbandit_gym as rb

pytestmark = pytest.mark.slow

MODEL = contextvars.ContextVar("model", default=0.0)


def read_the_model(task, arm):
    return MODEL.get()


async def await_the_model(task, arm):
    await asyncio.sleep(0)
    return MODEL.get()


@pytest.mark.thorough
@pytest.mark.parametrize("measure", [read_the_model, await_the_model, lambda *cell: await_the_model(*cell)])
@pytest.mark.parametrize("options", [{}, {"jobs": 3}, {"timeout": 30}])
def test_context_variables_reach_the_function(path, measure, options):
    def run():
        MODEL.set(0.75)
        study.run(measure, progress=False, **options)

    study = create(path, budget=12)
    contextvars.copy_context().run(run)
    assert set(study.results()["reward"]) == {0.75}


def test_arun_awaits_on_the_loop_of_its_caller(path):
    loops = set()

    async def measure(task, arm):
        loops.add(asyncio.get_running_loop())
        return MODEL.get()

    async def main():
        MODEL.set(0.25)
        await study.arun(measure, jobs=3, progress=False)
        return asyncio.get_running_loop()

    study = create(path, budget=12)
    assert {asyncio.run(main())} == loops and set(study.results()["reward"]) == {0.25}


def test_cancelling_arun_keeps_the_results_so_far(path):
    async def main():
        is_stuck = asyncio.Event()
        results = iter([0.5] * 5)

        async def measure(task, arm):
            for result in results:
                return result
            is_stuck.set()
            await asyncio.sleep(10**6)

        running = asyncio.ensure_future(study.arun(measure, progress=False))
        await is_stuck.wait()
        running.cancel()
        with pytest.raises(asyncio.CancelledError):
            await running

    study = create(path, budget=24)
    asyncio.run(main())
    assert study.pulls == 5 and study.ask(1)


def test_a_second_run_can_use_the_semaphore_of_the_first(path):
    semaphore = asyncio.Semaphore(1)

    async def measure(task, arm):
        async with semaphore:
            await asyncio.sleep(0.002)
            return MEANS[task][arm]

    study = create(path, budget=12)
    study.run(measure, jobs=4, retries=0, progress=False)
    study.update(budget=36)
    study.run(measure, jobs=4, retries=0, progress=False)
    assert study.pulls == 36 and not study.status().failures


@pytest.mark.thorough
def test_time_in_the_queue_of_an_executor_is_no_part_of_the_timeout(path):
    study = create(path, budget=12, params={"rounds": 1})
    with ThreadPoolExecutor(1) as pool:
        pool.submit(time.sleep, 1.5)
        study.run(lambda task, arm: MEANS[task][arm], jobs=12, timeout=1, executor=pool, retries=0, progress=False)
    assert study.pulls == 12 and not study.status().failures


def test_two_threads_make_no_call_past_the_budget(path):
    calls = []
    has_begun = threading.Event()

    def measure(task, arm):
        calls.append(arm)
        has_begun.set()
        time.sleep(0.02)
        return MEANS[task][arm]

    study = create(path, budget=40, params={"rounds": 1})
    first = threading.Thread(target=lambda: study.run(measure, jobs=2, progress=False))
    first.start()
    has_begun.wait()
    study.run(measure, jobs=2, progress=False)
    first.join()
    assert len(calls) == study.pulls == 40


def test_no_call_is_made_on_a_cell_that_is_retired_meanwhile(path):
    calls = []

    def measure(task, arm):
        if not calls:
            rb.Study.open(path).update(unavailable=[(name, "c") for name in MEANS])
        calls.append(arm)
        return MEANS[task][arm]

    create(path, budget=40, params={"rounds": 1}).run(measure, progress=False)
    assert "c" not in calls[1:]


def test_arun_leaves_the_threads_of_the_loop_to_the_function(path):
    async def main():
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
        await study.arun(lambda *cell: asyncio.to_thread(read_the_model, *cell), timeout=5, retries=0, progress=False)

    study = create(path, budget=12)
    asyncio.run(main())
    assert study.pulls == 12
