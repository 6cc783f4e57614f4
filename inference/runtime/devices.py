"""Which devices a fit runs on, and sums over rows that are sharded among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...data.advice import argument
from ...models.core.arguments import argument_or_flag, whole_number
from .hosts import Hosts

Device: TypeAlias = Any  # jax.Device, which is no type to a checker
_Tree = TypeVar("_Tree")

_AXIS = "rows"
_WITHOUT_FLOAT64 = ("tpu", "metal")


def default_device() -> Device:
    """Return where JAX computes in this thread, unless an argument is tied to another device."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shards:
    """The devices that hold a piece each of the rows. A sharded array has the pieces end to end."""

    devices: tuple[Device, ...]

    def __len__(self) -> int:
        return len(self.devices)

    @property
    def local(self) -> list[Device]:
        return [one for one in self.devices if one.process_index == jax.process_index()]

    @property
    def hosts(self) -> Hosts:
        return Hosts(several=len(self.local) < len(self))

    @property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_AXIS,))

    def joined(self, pieces: Sequence[Any]) -> Any:
        """Make a sharded pytree of this process's pieces. All pieces everywhere have one shape."""
        sharding = NamedSharding(self._mesh, PartitionSpec(_AXIS))

        def join(*leaves: Any) -> Any:
            shape = (len(self) * len(leaves[0]), *leaves[0].shape[1:])
            placed = list(map(jax.device_put, leaves, self.local))
            return jax.make_array_from_single_device_arrays(shape, sharding, placed)

        return jax.tree.map(join, *pieces)

    def split(self, tree: _Tree) -> _Tree:
        """Shard one host's whole arrays along their first axis."""
        return jax.device_put(tree, NamedSharding(self._mesh, PartitionSpec(_AXIS)))

    def reduce(self, function: Callable[[Any, Any], tuple[Any, Any]], sharded: Any) -> tuple:
        """Call ``function(piece, its number)`` on each device, inside compiled code.

        Of its two results, the first is summed over the pieces and the second is joined.
        """

        def local(piece: Any) -> tuple:
            summed, joined = function(piece, lax.axis_index(_AXIS))
            return lax.psum(summed, _AXIS), lax.all_gather(joined, _AXIS, tiled=True)

        specs: dict[str, Any] = {"in_specs": PartitionSpec(_AXIS), "out_specs": PartitionSpec()}
        return jax.shard_map(local, mesh=self._mesh, **specs, check_vma=False)(sharded)


@dataclass(frozen=True)
class Placement:
    """Either the rows are sharded over the devices, or the chains and restarts take turns."""

    devices: tuple[Device, ...] = ()  # none for JAX's default
    sharded: bool = False
    default: Device = field(default_factory=default_device)  # that of the thread that made it

    @classmethod
    def of(cls, devices: Any) -> Self:
        if devices is None:
            return cls()
        if isinstance(devices, str):
            try:
                devices = jax.devices(None if devices == "all" else devices)
            except RuntimeError:
                others = argument("'all' or 'cpu'", "--device cpu")
                raise ValueError(
                    f"JAX finds no {devices!r} device here. Give {others}, or install "
                    "mixzoo's cuda or tpu extra on a machine that has one."
                ) from None
        elif isinstance(devices, int | np.integer):
            if whole_number("devices", devices) > jax.local_device_count():
                raise ValueError(
                    f"{argument_or_flag('devices')} is {devices}, and JAX has "
                    f"{jax.local_device_count()} here. For more on a CPU, set JAX_NUM_CPU_DEVICES "
                    "before JAX starts."
                )
            devices = jax.local_devices()[:devices]
        devices = list(devices) if isinstance(devices, Sequence) else [devices]
        are_devices = devices and all(isinstance(one, jax.Device) for one in devices)
        if not are_devices or len(set(devices)) < len(devices):
            raise ValueError(
                "devices must be a number, 'all', a platform, or distinct JAX devices."
            )
        owners = {one.process_index for one in devices}
        if owners not in ({jax.process_index()}, set(range(jax.process_count()))):
            raise ValueError("devices must be this process's own, or come from every process.")
        return cls(tuple(sorted(devices, key=lambda one: one.process_index)))

    @property
    def hosts(self) -> Hosts:
        return Shards(self.devices).hosts

    @property
    def shards(self) -> Shards | None:
        return Shards(self.devices) if self.sharded else None

    @property
    def first(self) -> Device:
        """Return the device for all that is neither sharded nor a run's own."""
        return next(iter(Shards(self.devices).local), self.default)

    @property
    def platform(self) -> str:
        return self.first.platform

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def has_float64(self) -> bool:
        return self.platform.lower() not in _WITHOUT_FLOAT64

    def on_cpu(self) -> Self:
        """Make the CPU the default device, unless JAX was told to start without one."""
        if self.is_cpu:
            return self
        try:
            return replace(self, default=jax.local_devices(backend="cpu")[0])
        except RuntimeError:
            return self

    def for_method(self, method: str, shardable: bool, worth_sharding: bool) -> Self:
        if self.hosts.several and not shardable:
            raise ValueError(
                f"{method} cannot run on several hosts. Use vb or gibbs; or em or map."
            )
        wanted = self.hosts.several or (worth_sharding and len(self.devices) > 1)
        return replace(self, sharded=shardable and wanted)

    def for_run(self, problem: _Tree, number: int) -> _Tree:
        """Put the problem on the device of this chain or restart."""
        if self.sharded or not self.devices:
            return problem
        return jax.device_put(problem, self.devices[number % len(self.devices)])
