"""An interpreter of the part of the Amazon States Language that the template uses."""

import functools
import json
import operator
import re
from concurrent.futures import ThreadPoolExecutor

_LARGEST_PAYLOAD = 256 << 10
_COMPARISONS = {"StringEquals": operator.eq, "NumericGreaterThanEquals": operator.ge}


class ExecutionError(Exception):
    """A state or a function has failed. Its argument is the error's name."""


class Execution:
    """`invoke(arn, event)` stands for Lambda, and `wait(seconds)` for the pause before a retry."""

    def __init__(self, machine, invoke, wait=lambda seconds: None):
        self.history = []
        """The input of every state, as JSON."""
        self._machine, self._invoke, self._wait = machine, invoke, wait

    def run(self, data, machine=None):
        machine = machine or self._machine
        state = machine["States"][machine["StartAt"]]
        while True:
            self.history.append(text := json.dumps(data))
            assert len(text) <= _LARGEST_PAYLOAD
            if state["Type"] == "Fail":
                raise ExecutionError(state["Error"])
            if state["Type"] == "Succeed":
                return _select(state["OutputPath"], data)
            if state["Type"] == "Choice":
                chosen = (rule["Next"] for rule in state["Choices"] if _matches(rule, data))
                state = machine["States"][next(chosen, state["Default"])]
                continue
            result, path = self._result(state, data), state.get("ResultPath", "$")
            if path:
                data = result if path == "$" else data | {path.removeprefix("$."): result}
            if state.get("End"):
                return data
            state = machine["States"][state["Next"]]

    def _result(self, state, data):
        if state["Type"] == "Map":

            def iterate(item):
                given = _fill(state["ItemSelector"], data, {"Map": {"Item": {"Value": item}}})
                return self.run(given, state["ItemProcessor"])

            items, at_once = _select(state["ItemsPath"], data), int(state["MaxConcurrency"])
            with ThreadPoolExecutor(at_once) as pool:
                return list((pool.map if at_once > 1 else map)(iterate, items))
        parameters = _fill(state["Parameters"], data)
        return self._task(state, parameters) if state["Type"] == "Task" else parameters

    def _task(self, state, parameters):
        attempts = [0] * len(state["Retry"])
        while True:
            try:
                return {"Payload": self._invoke(parameters["FunctionName"], parameters["Payload"])}
            except ExecutionError as error:
                rules = enumerate(state["Retry"])
                at, rule = next(
                    ((n, r) for n, r in rules if str(error) in r["ErrorEquals"]), (0, {})
                )
                if not rule or attempts[at] == rule["MaxAttempts"]:
                    raise
                self._wait(rule["IntervalSeconds"] * rule["BackoffRate"] ** attempts[at])
                attempts[at] += 1


def _select(path, data, context=None):
    if match := re.fullmatch(r"States\.MathAdd\((.*), (\d+)\)", path):
        return _select(match[1], data) + int(match[2])
    root, *names = path.split(".")
    return functools.reduce(dict.__getitem__, names, context if root == "$$" else data)


def _fill(fields, data, context=None):
    filled = {}
    for key, value in fields.items():
        if key.endswith(".$"):
            filled[key.removesuffix(".$")] = _select(value, data, context)
        else:
            filled[key] = _fill(value, data, context) if isinstance(value, dict) else value
    return filled


def _matches(rule, data):
    if "And" in rule:
        return all(_matches(each, data) for each in rule["And"])
    if "IsPresent" in rule:
        try:
            _select(rule["Variable"], data)
        except KeyError:
            return not rule["IsPresent"]
        return rule["IsPresent"]
    (name,) = rule.keys() - {"Variable", "Next"}
    return _COMPARISONS[name](_select(rule["Variable"], data), rule[name])
