"""All validation: from options under their public names to a request that the rest trusts."""

from beamscore.request.grid import GridRequest
from beamscore.request.snapshot import Request

AnyRequest = Request | GridRequest


def is_measured(request: AnyRequest) -> bool:
    return isinstance(request, GridRequest) and bool(request.options.measure)
