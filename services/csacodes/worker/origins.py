"""The origins of a task's operands, and what each uploader expects of the others'."""

from csacodes.errors import PermissionDenied
from csacodes.tls.identity import Identity
from csacodes.v1 import worker_pb2 as pb

_Origin = tuple[str, bytes]
_UNKNOWN: _Origin = ("", b"")


class Origins:
    """Where a task's operands come from, and where their owners expect the others to.

    No upload is taken that would break what an owner expects, whichever comes first.
    """

    def __init__(self, task: pb.Task) -> None:
        self._actual = {
            position: _UNKNOWN
            for position, operand in enumerate(task.operands)
            if operand.HasField("stored")
        }
        self._expected: list[tuple[int, _Origin]] = []

    def admit(self, upload: pb.UploadRequest.ForTask, sender: Identity) -> None:
        origin = (upload.origin.source, upload.origin.tag)
        if sender.role and (sender.role, sender.name) != ("source", upload.origin.source):
            origin = _UNKNOWN
        actual = {upload.operand: origin} | self._actual
        expected = self._expected + [
            (position, (each.source, each.tag)) for position, each in upload.expected.items()
        ]
        for position, wanted in expected:
            if actual.get(position, wanted) != wanted:
                raise PermissionDenied(
                    f"operand x{position} does not come from where the policy of another "
                    "operand's source was told"
                )
        self._actual, self._expected = actual, expected
