"""Keeps the vehicle configuration that the office has pushed, and lays it over the local file."""

import hashlib
from typing import Any

from gateway.config import Config
from gateway.config.vehicle import VehicleConfiguration, digest
from gateway.daemon.context import DeviceContext
from gateway.daemon.events import Configured
from gateway.errors import InputError
from gateway.fleet.messages import Refusal, Report, parse
from gateway.settings import validated

REASON_LIMIT = 1000  # characters
_KEY = "vehicle configuration"


class Pushed:
    def __init__(self, context: DeviceContext) -> None:
        self.report = Report(accepts=False)
        self._context = context

    def over(self, local: Config) -> Config:
        """The configuration to run with. One that no longer fits the file is kept, and refused."""
        accepts, refused = bool(local.remote and local.remote.configuration), self.report.refused
        self.report = Report(accepts=accepts, refused=refused if accepts else None)
        if not accepts or (typed := self._context.state.get(_KEY)) is None:
            return local
        try:
            vehicle = validated(VehicleConfiguration, typed)
            config = vehicle.over(local)
        except InputError as error:
            self._refuse(digest(typed), typed, error)
            return local
        self.report = Report(
            accepts=True,
            revision=vehicle.revision,
            digest=digest(typed),
            library_revision=vehicle.library_revision,
            refused=refused if refused and refused.digest != digest(typed) else None,
        )
        return config

    def offer(self, payload: bytes, local: Config) -> bool:
        """True if it is new and good. It is then kept, for `over`."""
        typed: dict[str, Any] = {}
        try:
            typed = parse(payload)
            vehicle = validated(VehicleConfiguration, typed)
            vehicle.over(local)
        except InputError as error:
            self._refuse(
                digest(typed) if typed else hashlib.sha256(payload).hexdigest(), typed, error
            )
            return False
        self.report.refused = None
        if digest(typed) == self.report.digest:
            return False
        accepted = Configured(revision=vehicle.revision, outcome="applied", reason=None)
        if not self._context.emit(accepted, state={_KEY: typed}):
            self._refuse(digest(typed), typed, InputError("the spool cannot be written"))
            return False
        return True

    def _refuse(self, identity: str, typed: dict[str, Any], error: InputError) -> None:
        revision = str(typed["revision"])[:100] if "revision" in typed else None
        refusal = Refusal(digest=identity, revision=revision, reason=str(error)[:REASON_LIMIT])
        if refusal != self.report.refused:  # it is retained, and so comes at each connection
            self._context.log.error("a pushed configuration is refused", reason=refusal.reason)
            self._context.emit(
                Configured(revision=revision, outcome="refused", reason=refusal.reason)
            )
        self.report.refused = refusal
