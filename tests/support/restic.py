"""Run the real restic, against which the tests check compatibility."""

import functools
import json
import subprocess


class Restic:
    def __init__(self, path):
        self.path = path
        self.version = _version(path)

    def run(self, url, *arguments, code=0, input=b""):
        command = [self.path, "-r", str(url), "--no-cache", *arguments]
        done = subprocess.run(command, input=input, capture_output=True, timeout=120)
        assert code is None or done.returncode == code, (done.stdout + done.stderr).decode()
        return done

    def json_lines(self, url, *arguments, **options):
        output = self.run(url, "--json", *arguments, **options).stdout
        return [json.loads(line) for line in output.splitlines() if line.strip()]


@functools.cache
def _version(path):
    words = subprocess.run([path, "version"], capture_output=True, text=True).stdout.split()
    return tuple(int(number) for number in words[1].split(".")[:2])
