"""Retrying the requests that fail."""

import pytest

from cloudrestic_backends import TransientError
from cloudrestic_backends.wrappers.retry import Retry


@pytest.mark.parametrize(("at_most", "limit"), [(60, 60), (10**6, 900)])
def test_one_request_can_be_given_less_time_for_retries_but_not_more(at_most, limit):
    pauses = []
    retry = Retry(sleep=pauses.append, now=lambda: sum(pauses), jitter=lambda: 0.5, answered=True)

    def request():
        raise TransientError("it timed out")

    with pytest.raises(TransientError):
        retry.call(request, at_most=at_most)
    assert limit - 30 < sum(pauses) <= limit
    assert retry.patience == 900
