diagnose = lower_bound = None
