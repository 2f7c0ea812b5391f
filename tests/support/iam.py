"""The SAM template as CloudFormation would resolve it, and what IAM would make of its roles.

Only what the template uses is understood. Anything else raises, so that nothing passes unread.
"""

import functools
import re
from pathlib import Path

import yaml

PATH = Path(__file__).parents[2] / "infra/aws/template.yaml"
REGION, ACCOUNT = "us-east-1", "123456789012"
SECRET = f"arn:aws:secretsmanager:{REGION}:{ACCOUNT}:secret:cloudrestic-AbCdEf"
FUNCTIONS = {"backup": "BackupFunction", "maintenance": "MaintenanceFunction"}

_NO_VALUE = object()
_PSEUDO = {"AWS::Partition": "aws", "AWS::StackName": "stack", "AWS::NoValue": _NO_VALUE}
_REQUIRED = {"SourceBucket": "source", "PasswordSecretArn": SECRET}


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
    def intrinsic(self, tag, node):
        read = {"scalar": self.construct_scalar, "sequence": self.construct_sequence}[node.id]
        return {tag if tag == "Ref" else f"Fn::{tag}": read(node)}


_Loader.add_multi_constructor("!", _Loader.intrinsic)


@functools.cache
def document():
    """Load the template. `!Tag x` becomes `{"Fn::Tag": x}`."""
    return yaml.load(PATH.read_text(), _Loader)


class Template:
    """The template, resolved with the given parameters. Required parameters get test values."""

    def __init__(self, *, repository_bucket="repository", **parameters):
        self.repository_bucket = repository_bucket
        declared = document()["Parameters"]
        defaults = {name: spec["Default"] for name, spec in declared.items() if "Default" in spec}
        self.parameters = {k: str(v) for k, v in (defaults | _REQUIRED | parameters).items()}
        for name, value in self.parameters.items():
            if name not in declared or not _is_valid(value, declared[name]):
                raise ValueError(f"the template does not take {name}={value!r}")
            if declared[name]["Type"] == "CommaDelimitedList":
                self.parameters[name] = [item.strip() for item in value.split(",")]

    def properties(self, resource):
        return self.resolve(document()["Resources"][resource].get("Properties", {}))

    def environment(self, function):
        shared = self.resolve(document()["Globals"]["Function"]["Environment"]["Variables"])
        own = self.properties(FUNCTIONS[function]).get("Environment", {})
        return shared | own.get("Variables", {})

    def allows(self, function, action, resource, context=None):
        """Say whether the function may do this. Requests count as sent over TLS by default."""
        context = {"aws:SecureTransport": "true"} | (context or {})
        effects = {
            statement["Effect"]
            for statement in self.statements(function)
            if _applies(statement, action, resource, context)
        }
        return effects == {"Allow"}

    @functools.cache  # noqa: B019
    def statements(self, function):
        """Return the statements of the function's role and of the repository's bucket policy."""
        role = self._properties_at(self.properties(FUNCTIONS[function])["Role"])
        policies = [
            *role["Policies"],
            *map(self._properties_at, role["ManagedPolicyArns"]),
            self.properties("RepositoryNeedsTls"),
        ]
        return [s for policy in policies for s in policy["PolicyDocument"]["Statement"]]

    def arn(self, resource):
        if resource == "Repository":
            return f"arn:aws:s3:::{self.repository_bucket}"
        service = document()["Resources"][resource]["Type"].split("::")[1].lower()
        return f"arn:aws:{service}:{REGION}:{ACCOUNT}:{resource}"

    def holds(self, condition):
        return self.resolve(document()["Conditions"][condition])

    def resolve(self, value):
        if isinstance(value, list):
            return [item for item in map(self.resolve, value) if item is not _NO_VALUE]
        if not isinstance(value, dict):
            return value
        if len(value) == 1 and (name := next(iter(value))).startswith(("Fn::", "Ref")):
            return self._call(name.removeprefix("Fn::"), value[name])
        resolved = {key: self.resolve(item) for key, item in value.items()}
        return {key: item for key, item in resolved.items() if item is not _NO_VALUE}

    def _call(self, name, argument):
        if name == "If":
            return self.resolve(argument[1 if self.holds(argument[0]) else 2])
        match name, self.resolve(argument):
            case "Ref" | "GetAtt", str(target):
                return self._look_up(target)
            case "Sub", str(text):
                return self._substitute(text, {})
            case "Sub", [text, variables]:
                return self._substitute(text, variables)
            case "Equals", [left, right]:
                return left == right
            case "And", list(conditions):
                return all(conditions)
            case "Condition", str(condition):
                return self.holds(condition)
            case "Not", [condition]:
                return not condition
            case "Select", [index, items]:
                return items[index]
            case "Join", [separator, list(items)]:
                return separator.join(items)
            case "Split", [separator, text]:
                return text.split(separator)
        raise NotImplementedError(f"{name} of {argument}")

    def _substitute(self, text, variables):
        def value(match):
            return variables[match[1]] if match[1] in variables else self._look_up(match[1])

        return re.sub(r"\$\{(.*?)\}", value, text)

    def _look_up(self, target):
        if target in (known := self.parameters | _PSEUDO):
            return known[target]
        resource, _, attribute = target.partition(".")
        condition = document()["Resources"][resource].get("Condition")
        if condition and not self.holds(condition):
            raise KeyError(f"{resource} exists only if {condition}")
        if attribute == "Arn":
            return self.arn(resource)
        if attribute not in ("", "QueueName"):
            raise NotImplementedError(target)
        return self.repository_bucket if resource == "Repository" else resource

    def _properties_at(self, reference):
        return self.properties(reference.rpartition(":")[2])


def needed(service, operation, params):
    """The rights that a botocore call takes, as `(action, resource, context)`.

    `operation` is spelt as in the API (`GetObject`). A read of a key that is missing also takes
    `s3:ListBucket`, to be told 404. Any read may be one, so that right is always included.
    """
    match service, operation:
        case "secretsmanager", "GetSecretValue":
            return [("secretsmanager:GetSecretValue", params["SecretId"], {})]
        case "ssm", "GetParameter":
            return [("ssm:GetParameter", params["Name"], {})]
        case "s3", _:
            return _needed_on_s3(operation, params)
    raise NotImplementedError(f"the rights for {service} {operation} are not known")


def _needed_on_s3(operation, params):
    bucket = f"arn:aws:s3:::{params.get('Bucket')}"
    key = f"{bucket}/{params.get('Key')}"
    match operation:
        case "ListObjects" | "ListObjectsV2":
            return [("s3:ListBucket", bucket, {"s3:prefix": params.get("Prefix", "")})]
        case _ if operation in _ON_BUCKET:
            return [(_ON_BUCKET[operation], bucket, {})]
        case "GetObject" | "HeadObject":
            return [_versioned("s3:GetObject", bucket, params), ("s3:ListBucket", bucket, {})]
        case "PutObject" | "CreateMultipartUpload" | "UploadPart" | "CompleteMultipartUpload":
            return _needed_to_write(key, params)
        case "CopyObject" | "UploadPartCopy":
            source = params["CopySource"]
            if isinstance(source, str):
                source = dict(zip(("Bucket", "Key"), source.lstrip("/").split("/", 1), strict=True))
            return _needed_on_s3("GetObject", source) + _needed_to_write(key, params)
        case _ if re.fullmatch("(Get|Put|Delete)Object(Tagging|Acl)", operation):
            versioned = "ObjectVersion" if params.get("VersionId") else "Object"
            return [("s3:" + operation.replace("Object", versioned), key, {})]
        case "GetObjectRetention" | "PutObjectRetention" | "PutObjectLegalHold":
            return [(f"s3:{operation}", key, {})]
        case "AbortMultipartUpload":
            return [("s3:AbortMultipartUpload", key, {})]
        case "DeleteObject" | "DeleteObjects":
            objects = params["Delete"]["Objects"] if "Delete" in params else [params]
            return [_versioned("s3:DeleteObject", bucket, item) for item in objects]
    raise NotImplementedError(f"the rights for s3 {operation} are not known")


_ON_BUCKET = {
    "HeadBucket": "s3:ListBucket",
    "CreateBucket": "s3:CreateBucket",
    "GetBucketEncryption": "s3:GetEncryptionConfiguration",
    "GetBucketLifecycleConfiguration": "s3:GetLifecycleConfiguration",
    "GetBucketVersioning": "s3:GetBucketVersioning",
    "ListObjectVersions": "s3:ListBucketVersions",
    "ListMultipartUploads": "s3:ListBucketMultipartUploads",
}
_FOR_ARGUMENT = {
    "ACL": "s3:PutObjectAcl",
    "IfMatch": "s3:GetObject",
    "ObjectLockLegalHoldStatus": "s3:PutObjectLegalHold",
    "ObjectLockMode": "s3:PutObjectRetention",
    "Tagging": "s3:PutObjectTagging",
}


def _needed_to_write(key, params):
    extra = [action for argument, action in _FOR_ARGUMENT.items() if argument in params]
    return [(action, key, {}) for action in ("s3:PutObject", *extra)]


def _versioned(action, bucket, item):
    return action + ("Version" if item.get("VersionId") else ""), f"{bucket}/{item['Key']}", {}


def _is_valid(value, spec):
    if spec["Type"] == "Number" and not (
        spec.get("MinValue", 0) <= float(value) <= spec.get("MaxValue", float("inf"))
    ):
        return False
    choices = map(str, spec.get("AllowedValues", [value]))
    return value in choices and bool(re.fullmatch(spec.get("AllowedPattern", ".*"), value))


def _applies(statement, action, resource, context):
    understood = {"Effect", "Action", "Resource", "Condition", "Principal"}
    if statement.keys() - understood or statement.get("Principal", "*") != "*":
        raise NotImplementedError(statement)
    return (
        any(_like(pattern.lower(), action.lower()) for pattern in listed(statement["Action"]))
        and any(_like(pattern, resource) for pattern in listed(statement["Resource"]))
        and all(
            _meets(operator, listed(wanted), context.get(key))
            for operator, tests in statement.get("Condition", {}).items()
            for key, wanted in tests.items()
        )
    )


def _meets(operator, wanted, actual):
    if operator != "Bool":
        raise NotImplementedError(f"the condition {operator}")
    return str(actual).lower() in wanted


def _like(pattern, text):
    expression = re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".")
    return bool(re.fullmatch(expression, text, re.DOTALL))


def listed(value):
    """Wrap a single item in a list, because policies allow either form."""
    return value if isinstance(value, list) else [value]
