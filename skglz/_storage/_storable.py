"""What makes an estimator go through the stored state."""

from typing import Any

from sklearn import config_context

from skglz._storage._state import FORMAT_VERSION, decode_fields, encode_fields, stored, upgrade

_METHODS = ("fit", "predict", "score")


class Storable:
    """A mixin for estimators. The package's own are stored under their class name."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith("skglz."):
            stored(cls)

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "fields": encode_fields(self, for_json=False)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        whole = {"type": type(self).__name__, "fields": state["fields"]}
        decode_fields(self, upgrade(whole, state["format_version"])["fields"])

    def _storable(self) -> dict[str, Any]:
        """The attributes for a JSON file, with any changed routing requests as plain data."""
        named = {k: x for k, x in vars(self).items() if k != "_metadata_request"}
        if "_metadata_request" in vars(self):
            routing = self.get_metadata_routing()  # type: ignore[attr-defined]
            named["_requests"] = {name: dict(getattr(routing, name).requests) for name in _METHODS}
        return named

    def _restored(self) -> None:
        with config_context(enable_metadata_routing=True):
            for method, requests in self.__dict__.pop("_requests", {}).items():
                if method in _METHODS and requests:
                    getattr(self, f"set_{method}_request")(**requests)
