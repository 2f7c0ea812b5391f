"""Run the Lambda package under awslambdaric. `benchmarks.serverless` does this at full size."""

import pytest

import cloudrestic
from tests.support import lambda_trial as trial
from tests.support.lambda_runtime import running_function
from tests.support.repositories import PASSWORD
from tests.support.seaweed import ENVIRONMENT


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_it_backs_up_over_short_invocations_with_no_home_and_no_disk(
    s3, s3_url, bucket, restic, tmp_path, out
):
    package, client = trial.unpacked_package(tmp_path), trial.runtime_client(tmp_path)
    expected = trial.fill(s3, bucket.prefix, 100 * trial.MIB, 300, 1000)
    cloudrestic.init(s3_url, password=PASSWORD).close()
    variables = ENVIRONMENT | {"RESTIC_REPOSITORY": s3_url, "RESTIC_PASSWORD": PASSWORD}
    with (
        trial.counting_relay(s3) as traffic,
        running_function(package, client, variables) as function,
    ):
        assert function.invoke({"a": 1}, 60).answer["errorType"] == "InputError"
        done = trial.back_up(function, traffic, bucket.url, 60, kill=1, max_duration=0.2)
    statuses = [invoked.answer and invoked.answer.get("status") for invoked in done.invocations]
    assert (statuses[:2], statuses[-1]) == (["incomplete", None], "complete"), function.log
    assert done.bytes_read + done.bytes_of_killed >= 100 * trial.MIB + 300 * 1000
    assert done.bytes_read < (100 + 8 * len(statuses)) * trial.MIB
    restic.run(s3_url, "check", "--read-data")
    restic.run(s3_url, "restore", done.invocations[-1].answer["snapshot_id"], "--target", out)
    assert trial.digests(out) == expected
