"""Compile the explicit step, and arrange a `System` and its state in the structs of system.h."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....arrays import Array
from ....fem.absorbing import stretch_of_mass
from ....fem.coefficients import any_varies
from ....fem.compiling.compiler import Library, compile_object, load_library
from ....fem.compiling.structs import Pointer, aligned_zeros, sparse_rows, struct, struct_array, struct_table
from ....fem.compiling.toolchain import toolchain
from ....fem.halo import HANDLE_BYTES
from ....fem.kernel.spans import GroupedSpans, always_active, join_spans, spans_struct
from ....fem.kernel.stiffness import Kernel
from ....fem.meshing.domain import Domain
from ....fem.operators import Operators
from ....fem.system import System
from ....parallel import global_max, on_each_rank
from ....planning.plan import Plan
from ...stepping.tables.nodal import MIN_ONE_MINUS_F, TABLE_MACROS
from .capturing.data import capturing_struct

_FOLDER = "models/spectral/explicit"
_MODES = ("forward", "tangent", "adjoint")  # Each has a C file, and capturing.c numbers them in this order.
_CHUNK = 128  # nodes that are updated together, while they are in the cache
_CHUNKS_AT_ONCE = 1024  # This bounds the temporary arrays while the layers' weights are computed.
_ALIGNMENT = 16  # Each group of filter states starts at a multiple of this, which is one or two cache lines.
# The rows of a checkpoint's values at the nodes: u, up to three states of a layer's stretch of the mass, and the ξ.
_FIRST_STRETCH_ROW, _FIRST_MEMORY_ROW = 1, 4


class Variant(NamedTuple):
    """What varies from node to node. The step is compiled with no more than that, so uniform media pay nothing."""

    density: bool = False
    f: bool = False
    loss_parts: int = 0
    loss_terms: int = 0


def step_library(
    domain: Domain, plan: Plan, mode: str, variant: Variant, lanes_are_directions: bool = False, by_maps: bool = False
) -> Library:
    """Return the compiled "forward", "tangent" or "adjoint" step, with the stiffness kernel. It is collective."""
    comm = domain.partition.comm
    number_macros = {
        "SINGLE_PRECISION": int(plan.single_precision),
        "LANES_ARE_DIRECTIONS": int(lanes_are_directions),
        "VECTOR_BYTES": _vector_bytes(domain),
    }
    cell_macros = {"DIM": domain.partition.geometry.dimension, "N": plan.degree + 1, **number_macros}
    cell_macros["NODAL_WEIGHTS"] = int(variant.density)
    step_macros = {
        "LEAPFROG": int(plan.integrator == "leapfrog"),
        "CAPTURING": int(plan.capturing is not None),
        "SCALED_F": int(variant.f and mode == "forward"),
        "LOSS_PARTS": variant.loss_parts,
        "LOSS_TERMS": variant.loss_terms,
        "MAPS": int(by_maps),
        "CHUNK": _CHUNK,
        "HANDLE_BYTES": HANDLE_BYTES,
    }

    def link() -> Library:
        objects = [compile_object("fem/kernel/stiffness.c", **cell_macros)]
        if plan.capturing is not None:
            objects.append(compile_object(f"{_FOLDER}/capturing/capturing.c", MODE=_MODES.index(mode), **cell_macros))
        return load_library(f"{_FOLDER}/{mode}.c", *objects, **number_macros, **step_macros, **TABLE_MACROS)

    return on_each_rank(comm, link)


def _vector_bytes(domain: Domain) -> int:
    """Return the narrowest width of vectors that any rank has, which all of them take.

    The tangent puts a direction in each lane, so ranks with different widths would exchange different numbers of
    messages and wait for each other for ever.
    """
    comm = domain.partition.comm
    return -global_max(comm, -on_each_rank(comm, toolchain).vector_bytes)


def numbering_lanes(domain: Domain, plan: Plan) -> int:
    """Return the SIMD width for which `Space` should number the nodes, or 0 for none. It is collective.

    That numbering depends on the processor. Only with compiled layers is a checkpoint independent of the numbering.
    """
    return _vector_bytes(domain) // (4 if plan.single_precision else 8) if plan.compiled_layers else 0


def stiffness_kernel(operators: Operators, plan: Plan) -> Kernel:
    """Return the kernel of ∫ ∇w·∇v / ρ. It is collective."""
    problem, real = operators.coefficients.problem, np.float32 if plan.single_precision else np.float64
    variant = Variant(any_varies(problem, "density"), any(medium.f_varies for medium in problem.media))
    library = step_library(operators.space.domain, plan, "forward", variant)
    return Kernel(operators, operators.coefficients["density"], variant.density, library, real)


def inverse_mass(system: System) -> Array:
    """Return the inverse of the lumped mass, added over copies, with 0 at the fixed nodes. It is collective."""
    mass = system.space.add_copies(system.linear_mass.diagonal())
    mass[system.operators.fixed] = np.inf
    return 1 / mass


def mass_share(system: System, inverse: Array, medium: int, scale: Array | None) -> Array:
    """Return the fraction of each node's mass that belongs to a medium, times its `scale` of f. It is collective."""
    mass, nodes = np.zeros(system.space.nodes), system.space.medium_slices[medium]
    mass[nodes] = system.mass.diagonal()[nodes] * (1 if scale is None else scale[nodes])
    return system.space.add_copies(mass) * inverse


def mixed_shares(system: System, inverse: Array, mixed: Array) -> Array:
    """Return the factor on each medium's F in u = p - Σ share F(p), shape (mixed nodes, media). It is collective."""
    media, scale = range(len(system.problem.media)), system.coefficients.f_scale
    return np.ascontiguousarray(np.column_stack([mass_share(system, inverse, m, scale)[mixed] for m in media]))


def initial_u(system: System, inverse: Array, pressure: Array, integral: Array) -> Array:
    """Return the stepped variable u from the pressure and from F(p) of each copy. It is collective."""
    u = pressure - system.space.add_copies(system.mass @ integral) * inverse
    u[system.operators.fixed] = 0
    return u


def _node_list_struct(nodes: Array) -> Pointer:
    return struct("NodeList", count=len(nodes), nodes=nodes.astype(np.int32, copy=False))


class Layout:
    """A `System` arranged for the compiled step, with its nodes cut into chunks. Making it is collective.

    A state y is [u, the system's linear states, the filter states of the layers' mass, of their flux, and of the
    interfaces].

    Attributes:
        inverse_mass: The inverse of the lumped mass, added over copies; 0 at the fixed nodes.
        mixed: The nodes whose mass does not all belong to their medium.
        state_size: The length of y.
        struct: The `Layout` of system.h.
    """

    def __init__(self, system: System, kernel: Kernel, loaded_nodes: Array, plan: Plan) -> None:
        self.system, self.kernel = system, kernel
        self.stages = 2 if plan.integrator == "leapfrog" else 4
        space, fixed = system.space, system.operators.fixed
        scale, loss = system.coefficients.f_scale, system.varying_loss
        self.variant = Variant(kernel.varies, scale is not None, *((len(loss.fields), len(loss.rates)) if loss else ()))
        self.inverse_mass = inverse_mass(system)
        share_of_copy = np.concatenate(
            [mass_share(system, self.inverse_mass, m, None)[nodes] for m, nodes in enumerate(space.medium_slices)]
        )
        self.mixed = mixed = np.flatnonzero((share_of_copy < 1 - 1e-14) & (self.inverse_mass > 0))

        self._chunk_starts = np.concatenate(
            [np.arange(nodes.start, nodes.stop, _CHUNK) for nodes in space.medium_slices]
        )
        self._chunk_sizes = np.diff(self._chunk_starts, append=space.nodes)
        self._stretch_terms, stretch_weights = self._mass_stretch()
        chunk_order, ready_counts = self._order_chunks()

        self._chunk_spans = always_active(len(self._chunk_starts))
        self._whole_chunk_spans = always_active(len(self._chunk_starts))
        self._chunk_order_spans = GroupedSpans(chunk_order)
        self._shared_spans = GroupedSpans(space.shared)
        self._halo_block_spans = always_active(space.halo.block_count)
        self._interface_spans = always_active(len(system.interfaces.nodes))
        self._interface_block_spans = always_active(math.ceil(len(system.interfaces.nodes) / _CHUNK))

        self.state_size = space.nodes + system.states
        stretch_offset = self._reserve_states(len(stretch_weights))
        flux_offset = self._reserve_states(kernel.states)
        interface_offset = self._reserve_states(system.interfaces.rates.size)

        self.struct = struct(
            "Layout",
            kernel.real,
            nodes=space.nodes,
            linear_states=system.states,
            memory_states=system.state_offsets[-1],
            stretch_offset=stretch_offset,
            flux_offset=flux_offset,
            media_count=len(space.medium_slices),
            chunk_count=len(self._chunk_starts),
            dt=system.step,
            min_one_minus_f=MIN_ONE_MINUS_F,
            media=self._media_structs(),
            chunks=self._chunk_structs(fixed, mixed, loaded_nodes),
            chunk_order=chunk_order,
            ready_counts=ready_counts,
            chunk_spans=spans_struct(self._chunk_spans),
            whole_chunk_spans=spans_struct(self._whole_chunk_spans),
            chunk_order_spans=self._chunk_order_spans.struct,
            shared_spans=self._shared_spans.struct,
            halo_block_spans=spans_struct(self._halo_block_spans),
            inverse_mass=self.inverse_mass.astype(kernel.real, copy=False),
            stretch_weights=stretch_weights.astype(kernel.real, copy=False),
            f_scales=None if scale is None else scale.astype(kernel.real, copy=False),
            loss=self._loss_struct(),
            force_tape_row=0,
            kernel=kernel.struct,
            capturing=capturing_struct(system, kernel, plan.capturing),
            coupling=sparse_rows(system.coupling),
            interfaces=self._interfaces_struct(interface_offset, plan),
            fixed=_node_list_struct(fixed),
            loaded=_node_list_struct(loaded_nodes),
            shared=_node_list_struct(space.shared),
            mixed=_node_list_struct(mixed),
            mass_shares=mixed_shares(system, self.inverse_mass, mixed),
            shared_slots=space.halo_rows,
        )

    def mass_share(self, medium: int) -> Array:
        """Return the factor on a medium's F(p) in the u of each node; 0 at the fixed nodes. It is collective."""
        return mass_share(self.system, self.inverse_mass, medium, self.system.coefficients.f_scale)

    def restrict(self, cell_spans: Array, node_spans: Array) -> None:
        """Set the active region from the spans of the cells and of the nodes. It is collective."""
        space, (enter, leave), starts = self.system.space, node_spans, self._chunk_starts
        self.kernel.restrict(cell_spans, node_spans)
        if len(starts):
            self._chunk_spans[:] = np.minimum.reduceat(enter, starts), np.maximum.reduceat(leave, starts)
            self._whole_chunk_spans[:] = np.maximum.reduceat(enter, starts), np.minimum.reduceat(leave, starts)
        self._chunk_order_spans.restrict(self._chunk_spans)

        interface_nodes = self.system.interfaces.nodes
        self._interface_spans[:] = node_spans[:, interface_nodes]
        join_spans(self._interface_spans, np.arange(len(interface_nodes)) // _CHUNK, out=self._interface_block_spans)

        self._shared_spans.restrict(node_spans)
        slot_spans = always_active(int(space.halo_rows.max(initial=-1)) + 1)
        join_spans(node_spans[:, space.shared], space.halo_rows, out=slot_spans)
        self._halo_block_spans[:] = space.halo.block_spans(slot_spans)

    def active_node_counts(self, levels: Array) -> Array:
        """Return the number of nodes in the active chunks at each of these time levels."""
        enter, leave = self._chunk_spans
        return ((enter <= levels[:, None]) & (levels[:, None] < leave)) @ self._chunk_sizes

    @property
    def nodal_row_count(self) -> int:
        """The number of rows of values at the nodes that a checkpoint needs."""
        return _FIRST_MEMORY_ROW + max(len(loss.rates) for loss in self.system.relaxations)

    def nodal_views(self, y: Array, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Yield pairs of views: a part of the state y, and its place in `rows`, shape (nodal_row_count, nodes)."""
        system, node_count = self.system, self.system.space.nodes
        yield y[:node_count], rows[0]
        for nodes, start, stop in zip(
            system.space.medium_slices, system.state_offsets, system.state_offsets[1:], strict=False
        ):
            if stop > start:
                memory = y[node_count + start : node_count + stop].reshape(-1, nodes.stop - nodes.start)
                yield memory, rows[_FIRST_MEMORY_ROW : _FIRST_MEMORY_ROW + len(memory), nodes]
        start = self.struct.stretch_offset
        chunks = np.column_stack([self._chunk_starts, self._chunk_sizes, self._stretch_terms])
        for first, size, terms in chunks[self._stretch_terms > 0].tolist():
            states = y[start : start + terms * size].reshape(terms, size)
            yield states, rows[_FIRST_STRETCH_ROW : _FIRST_STRETCH_ROW + terms, first : first + size]
            start += states.size

    def flux_states(self, y: Array) -> Iterator[tuple[Array, Array]]:
        """Yield groups of cells in the layers, each with a view of its part of y, shape (cells, nodes, axes, terms)."""
        return self.kernel.layer_states(y[self.struct.flux_offset :])

    def interface_states(self, y: Array) -> Array:
        """Return a view of the interface filters' part of y, shape (poles, interface nodes)."""
        rates, offset = self.system.interfaces.rates, self.struct.interfaces.offset
        return y[offset : offset + rates.size].reshape(rates.shape)

    def _reserve_states(self, count: int) -> int:
        """Lengthen the state by so many values, and return where they start."""
        if count:
            self.state_size += -self.state_size % _ALIGNMENT
        self.state_size += count
        return self.state_size - count

    def _order_chunks(self) -> tuple[Array, Array]:
        """Return the chunks in the order in which their forces become complete, and how many are after k segments.

        The halo exchange counts as one more segment, after the kernel's last.
        """
        space, schedule = self.system.space, self.kernel.schedule
        after_halo = len(schedule.kinds) + 1
        has_shared_node = np.diff(np.searchsorted(space.shared, np.r_[self._chunk_starts, space.nodes])) > 0
        after_kernel = np.maximum.reduceat(schedule.complete_after, self._chunk_starts)
        complete_after = np.where(has_shared_node, after_halo, after_kernel)
        ready_counts = np.cumsum(np.bincount(complete_after, minlength=after_halo + 1))
        return np.argsort(complete_after, kind="stable"), ready_counts

    def _mass_stretch(self) -> tuple[Array, Array]:
        """Return each chunk's number of terms in the layers' stretch of the mass, and all their weights in turn."""
        operators, space, starts = self.system.operators, self.system.space, self._chunk_starts
        terms, parts = np.zeros(len(starts), dtype=int), [np.zeros(0)]
        if operators.compiled_layers:
            in_layer = np.unique(np.searchsorted(starts, space.cell_nodes[space.in_layer], side="right") - 1)
            for chunks in np.array_split(in_layer, 1 + len(in_layer) // _CHUNKS_AT_ONCE):
                nodes = np.minimum(starts[chunks, None] + np.arange(_CHUNK), space.nodes - 1).ravel()
                weights = stretch_of_mass(space, space.points[nodes], operators.layer_speed)
                weights = (weights * (self.inverse_mass[nodes] > 0)).reshape(3, len(chunks), _CHUNK)
                terms[chunks] = weights.any(axis=2).sum(axis=0)
                has_term = np.arange(3)[:, None] < terms[chunks, None, None]
                has_node = np.arange(_CHUNK) < self._chunk_sizes[chunks, None, None]
                parts.append(weights.swapaxes(0, 1)[has_term & has_node])
        return terms, np.concatenate(parts)

    def _chunk_structs(self, fixed: Array, mixed: Array, loaded: Array) -> Pointer:
        space, starts, sizes = self.system.space, self._chunk_starts, self._chunk_sizes
        stretch_sizes = self._stretch_terms * sizes
        with_load = np.flatnonzero(space.add_copies(1.0 * np.bincount(loaded, minlength=space.nodes)))
        return struct_table(
            "Chunk",
            first=starts,
            count=sizes,
            medium=space.by_medium(list(range(len(space.medium_slices))))[starts],
            first_fixed=np.searchsorted(fixed, starts),
            last_fixed=np.searchsorted(fixed, starts + sizes),
            first_mixed=np.searchsorted(mixed, starts),
            last_mixed=np.searchsorted(mixed, starts + sizes),
            is_loaded=np.searchsorted(with_load, starts + sizes) - np.searchsorted(with_load, starts),
            stretch_terms=self._stretch_terms,
            first_stretch=np.cumsum(stretch_sizes) - stretch_sizes,
        )

    def _media_structs(self) -> Pointer:
        system = self.system
        media = [
            struct(
                "Medium",
                first_node=nodes.start,
                node_count=nodes.stop - nodes.start,
                memory_offset=offset,
                terms=len(loss.rates),
                viscosity=loss.viscosity,
                rates=loss.rates,
                weights=loss.weights,
            )
            for nodes, offset, loss in zip(
                system.space.medium_slices, system.state_offsets, system.relaxations, strict=False
            )
        ]
        return struct_array("Medium", media)

    def _loss_struct(self) -> Pointer:
        system, loss, real = self.system, self.system.varying_loss, self.kernel.real
        if loss is None:
            return struct("VaryingLoss", real, spectra=None, fields=None, admittance=None)
        admittance: Array | None = None
        if any(side.type == "impedance" for side in system.problem.boundary.values()):
            admittance = system.space.add_copies(system.admittance.diagonal()).astype(real)
        fields: Array = loss.fields.astype(real, copy=False)
        return struct("VaryingLoss", real, spectra=loss.spectra, fields=fields, admittance=admittance)

    def _interfaces_struct(self, offset: int, plan: Plan) -> Pointer:
        system, filters, real = self.system, self.system.interfaces, self.kernel.real
        # The leapfrog's second action carries each medium's `correction_factor` (leapfrog.h). An interface node needs
        # the factor of its mean modulus instead.
        unrelaxed = np.array([loss.weights.sum() for loss in system.relaxations])
        viscosity = np.array([loss.viscosity for loss in system.relaxations])
        medium_factors = system.step / 12 * unrelaxed + viscosity / 2
        node_factors = system.step / 12 / (filters.shares @ (1 / unrelaxed)) + filters.shares @ viscosity / 2
        divisor = 1 + filters.rates * system.step / 2 if plan.integrator == "leapfrog" else 1
        return struct(
            "Interfaces",
            real,
            count=len(filters.nodes),
            poles=len(filters.rates),
            offset=offset,
            nodes=filters.nodes,
            spans=spans_struct(self._interface_spans),
            block_spans=spans_struct(self._interface_block_spans),
            direct=filters.direct.astype(real),
            rates=np.ascontiguousarray(filters.rates / divisor, dtype=real),
            residues=np.ascontiguousarray(filters.residues / divisor, dtype=real),
            correction_gains=(node_factors / medium_factors[filters.media]).astype(real),
        )


class Workspace:
    """The arrays that one forward, tangent or adjoint solve changes; `Workspace` in system.h describes them.

    Args:
        steady_load: Shape (nodes,), or (nodes, directions) for a tangent. It has no rows if there is no such load.
            All other arrays get as many columns as it has.
    """

    def __init__(self, layout: Layout, steady_load: Array) -> None:
        system, real = layout.system, layout.kernel.real
        nodes, columns = system.space.nodes, steady_load.shape[1:]
        self.steady_load = steady_load
        self.y = aligned_zeros(layout.state_size, *columns, dtype=real)
        self.sum = aligned_zeros(layout.state_size, *columns, dtype=real)
        self.stage = aligned_zeros(nodes + layout.state_size, *columns, dtype=real)
        self.pressure = self.stage[:nodes]
        self._rate = aligned_zeros(nodes + system.states - system.state_offsets[-1], *columns, dtype=real)
        self._direct = aligned_zeros(nodes, *columns, dtype=real) if layout.variant.loss_parts else self._rate
        self.reset_force()
        self.struct = struct(
            "Workspace",
            real,
            y=self.y,
            sum=self.sum,
            stage=self.stage,
            rate=self._rate,
            direct=self._direct,
            steady=steady_load if len(steady_load) else None,
            halo=system.space.halo.new_struct(math.prod(columns), real),
        )

    def reset_force(self) -> None:
        """Copy the steady load to the force, which holds it between steps. Call this whenever that load changes."""
        self._direct[: len(self.steady_load)] = self.steady_load

    def clear_force(self) -> None:
        """Remove what an interrupted run has left of its loads outside the active region."""
        self._direct[:] = 0
