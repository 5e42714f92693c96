import sys


def count_calls(work):
    """The calls of Python and C functions in one `work()`, after a few to warm up."""
    events = []
    for _ in range(3):
        work()
    sys.setprofile(lambda frame, event, argument: events.append(event))
    work()
    sys.setprofile(None)
    # One call is `work` itself, and one ends the profile.
    return events.count("call") + events.count("c_call") - 2
