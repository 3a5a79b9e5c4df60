"""The arrays that the compiled step works on, as system.h lays them out."""

import ctypes
from collections.abc import Iterator

import numpy as np

from ....arrays import Array
from ....fem.absorbing import stretch_of_mass
from ....fem.compiling.compiler import part, require_layouts
from ....fem.compiling.structs import aligned_zeros, sparse_rows, struct
from ....fem.compiling.toolchain import toolchain
from ....fem.halo import HANDLE_BYTES
from ....fem.kernel.spans import ListSpans, always, join_spans, spans_struct
from ....fem.kernel.stiffness import Kernel, lanes_of
from ....fem.meshing.domain import Domain
from ....fem.operators import Operators
from ....fem.system import System
from ....parallel import largest, on_all
from ....planning.plan import Plan
from ...stepping.tables.nodal import SMALLEST_MARGIN, compiled
from .capturing.data import capturing_struct

_MODES = ("forward.c", "tangent.c", "adjoint.c")  # as capturing.c counts them
_CHUNK = 128
_ALIGNED = 16  # values, in a cache line or two


def library(domain: Domain, plan: Plan, source: str, wide: bool = False) -> ctypes.CDLL:
    """The compiled step, tangent or adjoint. Collective.

    All ranks take the narrowest vectors that any of them has. The tangent puts a direction in each lane, so ranks
    with different widths would exchange different numbers of messages and wait for each other for ever.
    """
    comm = domain.partition.comm
    vector_bytes = -largest(comm, -on_all(comm, toolchain).vector_bytes)
    numbers = {"SINGLE": int(plan.single_precision), "WIDE": int(wide), "VECTOR_BYTES": vector_bytes}
    cells = {"DIM": domain.partition.geometry.dimension, "N": plan.degree + 1, **numbers}
    kind = {"LEAPFROG": int(plan.integrator == "leapfrog"), "CAPTURING": int(plan.capturing is not None)}

    def linked() -> ctypes.CDLL:
        parts = [part("fem/kernel/stiffness.c", **cells)]
        if plan.capturing is not None:
            parts.append(part("models/spectral/explicit/capturing/capturing.c", MODE=_MODES.index(source), **cells))
        return compiled(
            f"spectral/explicit/{source}", *parts, **numbers, **kind, CHUNK=_CHUNK, HANDLE_BYTES=HANDLE_BYTES
        )

    return on_all(comm, linked)


def lanes(domain: Domain, plan: Plan) -> int:
    """For `Space`. Only a state with compiled layers is stored apart from the order of its nodes. Collective."""
    return lanes_of(library(domain, plan, "forward.c")) if plan.compiled_layers else 0


def stiffness_kernel(operators: Operators, densities: list[float], plan: Plan) -> Kernel:
    """Collective."""
    space, real = operators.space, np.float32 if plan.single_precision else np.float64
    return Kernel(operators, 1 / np.array(densities)[space.medium], library(space.domain, plan, "forward.c"), real)


def _node_list(nodes: Array) -> ctypes.Structure:
    return struct(count=len(nodes), nodes=nodes.astype(np.int32, copy=False))


class Layout:
    """Collective.

    Attributes:
        data: `System` of system.h.
        size: Of a whole state.
    """

    def __init__(self, system: System, kernel: Kernel, loaded: Array, plan: Plan) -> None:
        self.system, self.kernel, self.stages = system, kernel, 2 if plan.integrator == "leapfrog" else 4
        space, fixed = system.space, system.operators.fixed
        total = space.add_copies(system.linear_mass.diagonal())
        total[fixed] = np.inf
        self.inverse_mass = 1 / total
        shares = [self.share_of(medium) for medium in range(len(space.runs))]
        own_share = np.concatenate([share[run] for share, run in zip(shares, space.runs, strict=True)])
        mixed = np.flatnonzero((own_share < 1 - 1e-14) & (self.inverse_mass > 0))

        self._firsts = np.concatenate([np.arange(run.start, run.stop, _CHUNK) for run in space.runs])
        ends = np.r_[self._firsts, space.nodes]
        self._counts, self._spans = np.diff(ends), always(len(self._firsts))
        self._whole_spans = always(len(self._firsts))
        terms, stretch = self._stretch()
        self._terms = terms
        chunks = np.column_stack(
            [
                self._firsts, self._counts, space.by_medium(list(range(len(space.runs))))[self._firsts],
                *(np.searchsorted(nodes, edge) for nodes in (fixed, mixed) for edge in (ends[:-1], ends[1:])),
                terms, np.cumsum(terms * self._counts) - terms * self._counts,
            ]
        )  # fmt: skip
        # After how many of the kernel's segments each chunk's force is complete; the halo counts as one more.
        after_halo, is_shared = len(kernel.schedule.segments) + 1, np.diff(np.searchsorted(space.shared, ends)) > 0
        ready = np.where(is_shared, after_halo, np.maximum.reduceat(kernel.schedule.complete_after, self._firsts))
        in_turn = np.argsort(ready, kind="stable")
        self._turn_spans, self._shared_spans = ListSpans(in_turn), ListSpans(space.shared)
        self._halo_spans = always(space.halo.blocks)
        self._interface_spans = always(len(system.interfaces.nodes))
        self._interface_block_spans = always(-(-len(system.interfaces.nodes) // _CHUNK))
        self.size = space.nodes + system.states
        offsets = []
        for count in (len(stretch), kernel.states, system.interfaces.rates.size):
            offsets.append(self.size + -self.size % _ALIGNED if count else self.size)
            self.size = offsets[-1] + count

        media = [
            struct(
                first=run.start, last=run.stop, offset=offset, terms=len(loss.rates),
                viscosity=float(loss.viscosity), rates=loss.rates, weights=loss.weights,
            )
            for run, offset, loss in zip(space.runs, system.offsets, system.relaxations, strict=False)
        ]  # fmt: skip
        self.data = struct(
            nodes=space.nodes,
            states=system.states,
            layer_offset=system.offsets[-1],
            stretch_offset=offsets[0],
            flux_offset=offsets[1],
            media_count=len(media),
            chunk_count=len(chunks),
            step=float(system.step),
            margin=SMALLEST_MARGIN,
            media=media,
            chunks=np.ascontiguousarray(chunks, dtype=np.int64),
            in_turn=in_turn,
            ready=np.cumsum(np.bincount(ready, minlength=after_halo + 1)),
            chunk_spans=spans_struct(self._spans),
            whole_spans=spans_struct(self._whole_spans),
            turn_spans=self._turn_spans.data,
            shared_spans=self._shared_spans.data,
            halo_spans=spans_struct(self._halo_spans),
            inverse_mass=self.inverse_mass.astype(kernel.real, copy=False),
            stretch=stretch.astype(kernel.real, copy=False),
            kernel=kernel.data,
            capturing=capturing_struct(system, kernel, plan.capturing),
            coupling=sparse_rows(system.coupling),
            interfaces=self._interfaces_struct(offsets[2], plan),
            fixed=_node_list(fixed),
            loaded=_node_list(loaded),
            shared=_node_list(space.shared),
            mixed=_node_list(mixed),
            shares=np.ascontiguousarray(np.column_stack([share[mixed] for share in shares])),
            slots=space.slots,
        )

    def _interfaces_struct(self, offset: int, plan: Plan) -> ctypes.Structure:
        system, filters, real = self.system, self.system.interfaces, self.kernel.real
        # The leapfrog's second action carries each medium's `correction` (leapfrog.h), and needs that of the node's
        # mean modulus instead.
        unrelaxed = np.array([loss.weights.sum() for loss in system.relaxations])
        viscosity = np.array([loss.viscosity for loss in system.relaxations])
        of_media = system.step / 12 * unrelaxed + viscosity / 2
        of_nodes = system.step / 12 / (filters.shares @ (1 / unrelaxed)) + filters.shares @ viscosity / 2
        divisor = 1 + filters.rates * system.step / 2 if plan.integrator == "leapfrog" else 1
        return struct(
            count=len(filters.nodes),
            poles=len(filters.rates),
            offset=offset,
            nodes=filters.nodes,
            spans=spans_struct(self._interface_spans),
            block_spans=spans_struct(self._interface_block_spans),
            direct=filters.direct.astype(real),
            rates=np.ascontiguousarray(filters.rates / divisor, dtype=real),
            residues=np.ascontiguousarray(filters.residues / divisor, dtype=real),
            of_correction=(of_nodes / of_media[filters.media]).astype(real),
        )

    def interface_states(self, y: Array) -> Array:
        """A view of the interface filters' part of a state, shape (poles, their nodes)."""
        rates, offset = self.system.interfaces.rates, self.data.interfaces.offset
        return y[offset : offset + rates.size].reshape(rates.shape)

    def share_of(self, medium: int) -> Array:
        """The part of each node's mass that belongs to one medium; 0 at the fixed nodes."""
        space = self.system.space
        mass, run = np.zeros(space.nodes), space.runs[medium]
        mass[run] = self.system.mass.diagonal()[run]
        return space.add_copies(mass) * self.inverse_mass

    def restrict(self, cell_spans: Array, node_spans: Array) -> None:
        """Collective."""
        self.kernel.restrict(cell_spans, node_spans)
        if len(self._firsts):
            self._spans[0] = np.minimum.reduceat(node_spans[0], self._firsts)
            self._spans[1] = np.maximum.reduceat(node_spans[1], self._firsts)
            self._whole_spans[0] = np.maximum.reduceat(node_spans[0], self._firsts)
            self._whole_spans[1] = np.minimum.reduceat(node_spans[1], self._firsts)
        interface = self.system.interfaces.nodes
        self._interface_spans[:] = node_spans[:, interface]
        join_spans(self._interface_spans, np.arange(len(interface)) // _CHUNK, self._interface_block_spans)
        self._turn_spans.restrict(self._spans)
        space = self.system.space
        self._shared_spans.restrict(node_spans)
        of_slots = always(int(space.slots.max(initial=-1)) + 1)
        join_spans(node_spans[:, space.shared], space.slots, of_slots)
        self._halo_spans[:] = space.halo.agreed(of_slots)

    def views(self, y: Array, at_nodes: Array) -> Iterator[tuple[Array, Array]]:
        """Each part of a state that belongs to nodes, with its place among `node_rows` rows of values at the nodes."""
        system, nodes = self.system, self.system.space.nodes
        yield y[:nodes], at_nodes[0]
        for run, first, last in zip(system.space.runs, system.offsets, system.offsets[1:], strict=False):
            if last > first:
                memory = y[nodes + first : nodes + last].reshape(-1, run.stop - run.start)
                yield memory, at_nodes[4 : 4 + len(memory), run]
        at = self.data.stretch_offset
        for first, count, terms in np.column_stack([self._firsts, self._counts, self._terms])[self._terms > 0].tolist():
            yield (
                y[at : (at := at + terms * count)].reshape(terms, count),
                at_nodes[1 : 1 + terms, first : first + count],
            )

    @property
    def node_rows(self) -> int:
        return 4 + max(len(loss.rates) for loss in self.system.relaxations)

    def live_nodes(self, levels: Array) -> Array:
        """How many are worked on in each of these steps."""
        return ((self._spans[0] <= levels[:, None]) & (levels[:, None] < self._spans[1])) @ self._counts

    def _stretch(self) -> tuple[Array, Array]:
        """How many terms each chunk has of the layers' stretch of the mass, and their weights."""
        operators, space = self.system.operators, self.system.space
        terms, parts = np.zeros(len(self._firsts), dtype=int), [np.zeros(0)]
        if operators.compiled_layers:
            in_layer = np.unique(np.searchsorted(self._firsts, space.cell_nodes[space.in_layer], side="right") - 1)
            for chunks in np.array_split(in_layer, 1 + len(in_layer) // 1024):
                nodes = np.minimum(self._firsts[chunks, None] + np.arange(_CHUNK), space.nodes - 1).ravel()
                weights = stretch_of_mass(space, space.points[nodes], operators.layer_speed)
                weights = (weights * (self.inverse_mass[nodes] > 0)).reshape(3, len(chunks), _CHUNK)
                terms[chunks] = weights.any(axis=2).sum(axis=0)
                used = (np.arange(3)[:, None] < terms[chunks, None, None]) & (
                    np.arange(_CHUNK) < self._counts[chunks, None, None]
                )
                parts.append(weights.swapaxes(0, 1)[used])
        return terms, np.concatenate(parts)


class Run:
    """The arrays of `Run` in system.h. Each has a row like those of `steady` for every entry.

    Args:
        code: The library that will work on them, compiled from `source`.
    """

    def __init__(self, layout: Layout, steady: Array, code: ctypes.CDLL, source: str) -> None:
        system, real, self.steady = layout.system, layout.kernel.real, steady
        nodes, row = system.space.nodes, steady.shape[1:]
        self.y, self.sum = (aligned_zeros(layout.size, *row, dtype=real) for _ in range(2))
        self.stage = aligned_zeros(nodes + layout.size, *row, dtype=real)
        self.pressure = self.stage[:nodes]
        self._rate = aligned_zeros(nodes + system.states - system.offsets[-1], *row, dtype=real)
        self.take_up_steady()
        self._data = struct(
            y=self.y,
            sum=self.sum,
            stage=self.stage,
            rate=self._rate,
            steady=steady if len(steady) else None,
            halo=system.space.halo.buffers(int(np.prod(row)), real),
        )
        require_layouts(code, source, System=layout.data, Run=self._data)
        self.addresses = ctypes.addressof(layout.data), ctypes.addressof(self._data)

    def take_up_steady(self) -> None:
        """Between steps the force holds the lasting load, so a change to that must be passed on."""
        self._rate[: len(self.steady)] = self.steady
