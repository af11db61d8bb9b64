"""The untrusted side. Its public interface is `dplq cloud` and the wire contract."""

__all__: list[str] = []
