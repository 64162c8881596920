"""Every exception that beamscore raises on purpose."""


class BeamscoreError(Exception):
    """The root of the tree. The message names the cause and the remedy."""


class InputError(BeamscoreError, ValueError):
    """A request, file or option that cannot be estimated from as it stands."""


class LimitError(InputError):
    """Input that is well formed, and larger than a configured limit."""


class ModelError(BeamscoreError):
    """A model that is missing or unreadable, or cannot run on the chosen device."""


class UnknownModelError(ModelError, InputError):
    """A name that no installed model has."""


class ServiceError(BeamscoreError):
    """A call through `Client` failed. `status` is the HTTP status, or None without a reply."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status
