"""The solver of `_tv.primal_dual` on a store, round by round of `tv_tasks`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._geometry.steps import steps_of
from .._messages import import_extra
from .._operators.data import check_finite
from .._operators.engine import Engine
from .._operators.norm import lanczos
from .._sinograms.margin import inner_part
from .._tv.primal_dual import LANCZOS_ITERATIONS, relative_update
from .._tv.problem import Norms, Problem
from .slabs import Window, cut, window_of
from .store import Store, checksum, summary
from .tv_tasks import Tasks

#: Slices per stored chunk, at most: what a slab reads of its neighbours fits into one.
THICKEST_CHUNK = 8
#: Rows per tile, at most, and views, at least.
TILE_ROWS = 32
TILE_VIEWS = 32
#: Slices per slab unless the user says otherwise: the kernels are slower on fewer. But a slab has
#: at most so many voxels, before it is rounded up to whole chunks.
DEFAULT_SLICES = 128
LARGEST_SLAB = 2**26


def identity_of(
    engine: Engine, data: Any, mask: Any, x0: Any, options: dict[str, Any]
) -> dict[str, Any]:
    """Return what a store must have been made for. Reading all data, this also checks them."""
    dask = import_extra("dask", "dask")
    arrays = import_extra("dask.array", "dask")
    masks = [] if mask is None else [arrays.broadcast_to(mask, data.shape).rechunk(data.chunks)]
    checked = arrays.map_blocks(_checked, data, *masks, meta=np.empty((0, 0, 0), data.dtype))
    given = {"sinogram": checked, "ray_weights": masks[0] if masks else None, "x0": x0}
    (sums,) = dask.compute({name: x if x is None else checksum(x) for name, x in given.items()})
    rays = engine.rays
    grids = (engine.image, engine.rays.bins)
    numbers = summary(
        *(rays.origin, rays.axes, rays.source, rays.heading, rays.curvature),
        *(x for grid in grids for x in (grid.first, grid.step, grid.shape)),
        *engine.sinogram_weights[1:],
    )
    model = [engine.setup.pixel, engine.setup.profile, engine.options.dtype]
    return (
        {name: x if x is None else int(x) for name, x in sums.items()}
        | {"A": [model, numbers]}
        | options
    )


def _checked(block: NDArray, mask: NDArray | None = None, block_info: Any = None) -> NDArray:
    check_finite(block, mask, "sinogram", [start for start, _ in block_info[0]["array-location"]])
    return block if mask is None else np.where(mask > 0, block, 0)


def check_identity(stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    """Refuse a store that was made for other arguments."""
    model, numbers = stored["A"]
    own_model, own = wanted["A"]
    other = [name for name in wanted if name != "A" and stored[name] != wanted[name]]
    if (
        model != own_model
        or len(numbers) != len(own)
        or not np.allclose(numbers, own, 1e-9, 1e-12 * max(own))
    ):
        other.append("A")
    if other:
        raise ValueError(
            f"`store` holds a run for another `{'` and `'.join(other)}`; pass the same arguments "
            "to go on with it, or another folder"
        )


def default_slices(shape: tuple[int, ...]) -> int:
    """Return the slices per slab: at least two slabs, and one for each thread of a cluster."""
    client: Any = getattr(import_extra("dask.base", "dask").get_scheduler(), "__self__", None)
    count = max(sum(client.nthreads().values()) if hasattr(client, "nthreads") else 0, 2)
    slices = max(
        min(DEFAULT_SLICES, LARGEST_SLAB // math.prod(shape[:2]), -(-shape[2] // count)), 1
    )
    return slices if slices < 2 * THICKEST_CHUNK else slices + -slices % THICKEST_CHUNK


class StoredSolver:
    """The state of one minimisation. All that is not in `state` can be worked out again."""

    def __init__(
        self, engine: Engine, problem: Problem, store: Store, state: dict[str, Any]
    ) -> None:
        self._problem = problem
        self._store = store
        self.state = state
        grid = problem.grid
        rays = engine.rays
        stack = bool(engine.table.slices)
        slabs = cut(grid.shape[2], state["slices"])
        every = np.arange(len(rays.origin))
        windows = [
            Window(every, some) if stack else window_of(grid.cut(some), rays) for some in slabs
        ]
        self._slab_size = math.prod(grid.shape[:2]) * slabs[0].stop
        if "tile" not in state:
            tallest = max((w.rows.stop - w.rows.start for w in windows if w), default=1)
            views = min(
                max(self._slab_size // (rays.bins.shape[0] * tallest), TILE_VIEWS), len(every)
            )
            rows = slabs[0].stop if stack else min(TILE_ROWS, rays.bins.shape[1])
            state["tile"] = [-(-len(every) // -(-len(every) // views)), rows]
        self._ramp = problem.ramp(steps_of(grid, rays))
        self._tasks = Tasks(
            store=store,
            grid=grid,
            margins=problem.margins,
            rays=rays,
            options=problem.options,
            stack=stack,
            view_weights=problem.view_weights,
            has_slack=bool(problem.ray_factors),
            slabs=slabs,
            windows=windows,
            tile=tuple(state["tile"]),
        )
        self._projected = False

    def set_up(self, x0: Any) -> None:
        """Fill the store, unless an earlier call has got that far."""
        if "norms" not in self.state:
            self._store.commit(self.state)
            self._create()
            self._on_slabs(Tasks.project_ones)
            norms = np.sqrt(self._on_tiles(Tasks.norms)).tolist()
            bound = self._initialise(Norms(*norms), x0) if all(norms) else 0.0
            self.state |= {"norms": norms, "bound": bound}
            self._store.commit(self.state)
        if all(norms := Norms(*self.state["norms"])):
            self.method = self._problem.method(norms, self._ramp, self.state["bound"])

    def iterate(self, iteration: int) -> None:
        """Take one step, and commit it with its length."""
        if not self._projected:
            self._on_slabs(Tasks.project, 1 - iteration % 2)
        self._on_tiles(Tasks.dual_step, self.method, iteration)
        self._on_slabs(Tasks.gradient_step, self.method, iteration)
        self.state["moves"].append(
            relative_update(self._on_slabs(Tasks.denoise, self.method, iteration))
        )
        self._store.commit(self.state)
        self._projected = True

    def scaled_image(self) -> Any:
        """Return the user's part of the last step's image, lazily."""
        arrays = import_extra("dask.array", "dask")
        steps = len(self.state["moves"])
        stored = self._store[f"image{steps % 2}"]
        chunks = self.state["slices"], -1, -1
        volume = arrays.from_array(
            stored, chunks, name=False, fancy=False, getitem=_slices_of
        ).transpose(1, 2, 0)
        return volume[inner_part(self._problem.margins)].rechunk({2: self.state["slices"]})

    def image(self) -> Any:
        """Return the same in the user's unit."""
        ones, data = self.state["norms"]
        return self.scaled_image() * (data / ones if ones else 0.0)

    def _run(self, task: Callable[..., Any], items: Sequence[Any], *arguments: Any) -> Any:
        """Do a round in as many jobs as there are slabs, and add up what the tasks return.

        Each job carries its own arguments. If they were a task that all jobs depend on, a scheduler
        would send every job to the worker that holds it.
        """
        dask = import_extra("dask", "dask")
        count = len(self._tasks.slabs)
        jobs = (partial(_call, task, self._tasks, items[n::count], arguments) for n in range(count))
        return sum(dask.compute(*(dask.delayed(job, pure=False)() for job in jobs)))

    def _on_slabs(self, task: Callable[..., Any], *arguments: Any) -> Any:
        return self._run(task, range(len(self._tasks.slabs)), *arguments)

    def _on_tiles(self, task: Callable[..., Any], *arguments: Any) -> Any:
        return self._run(task, self._tasks.tiles(), *arguments)

    def _create(self) -> None:
        """Make all arrays, and copy the data in, from whatever chunks they have."""
        arrays = import_extra("dask.array", "dask")
        tasks = self._tasks
        problem = self._problem
        create = self._store.create
        *sides, depth = tasks.grid.shape
        shape = problem.data.shape
        thickness = max(n for n in range(1, THICKEST_CHUNK + 1) if self.state["slices"] % n == 0)
        copies = [
            f"{name}{n}" for name in ("image", "ahead", "flowx", "flowy", "flowz") for n in "01"
        ]
        for name in *copies, "target", "visible":
            create(
                name,
                (depth, *sides),
                (thickness, *sides),
                "u1" if name == "visible" else problem.dtype,
            )
        tile = tasks.tile[0], shape[1], tasks.tile[1]
        for name in "back", "dual0", "dual1", *("slack0", "slack1") * tasks.has_slack:
            create(name, shape, tile, problem.dtype)
        create("parts", (len(tasks.slabs), *shape), (1, *tile), problem.dtype)

        given = {"data": problem.data}
        if tasks.has_slack:
            factors = (
                arrays.broadcast_to(w, shape).rechunk(problem.data.chunks)
                for w in problem.ray_factors
            )
            given["weights"] = math.prod(factors) / problem.largest_ray_weight
        rows = -(-problem.data.chunksize[2] // tile[2]) * tile[2]
        views = min(max(self._slab_size // (shape[1] * rows), 1), tile[0])
        for name, values in given.items():
            create(name, shape, (views, *tile[1:]), problem.dtype)
            values.astype(problem.dtype).rechunk((views, -1, rows)).store(
                self._store[name], lock=False
            )

    def _initialise(self, norms: Any, x0: Any) -> float:
        """Write the voxels' weights and the start, and return the bound on the dual step."""
        arrays = import_extra("dask.array", "dask")
        operator_scale = self._problem.operator_scale(norms)
        bound = self._largest_eigenvalue(operator_scale)
        squares, total = self._on_slabs(Tasks.sensitivity, 1 / operator_scale)
        self._on_slabs(Tasks.write_visibility, squares / total)
        start = arrays.zeros(
            self._tasks.grid.shape, chunks=(-1, -1, self.state["slices"]), dtype=self._problem.dtype
        )
        if x0 is not None:
            start = arrays.pad(x0 * (norms[0] / norms[1]), self._problem.margins.tolist(), "edge")
        start.transpose(2, 0, 1).rechunk((self.state["slices"], -1, -1)).store(
            self._store["ahead0"], lock=False
        )
        return bound

    def _largest_eigenvalue(self, operator_scale: float) -> float:
        """Return the largest eigenvalue, with three stored volumes for its vectors."""
        names = ["ahead0", "ahead1", "target"]

        def product(_: int) -> float:
            return (
                self._on_tiles(Tasks.filter_projections, self._ramp / operator_scale)
                / operator_scale
            )

        def advance(n: int, a: float, b: float, c: float) -> float:
            terms = {names[n % 3]: b} | ({names[(n - 1) % 3]: c} if n else {})
            return self._on_slabs(Tasks.lanczos, a / operator_scale, terms, names[(n + 1) % 3])

        return lanczos(
            self._on_slabs(Tasks.start_lanczos, names[0]), product, advance, LANCZOS_ITERATIONS
        )


def _slices_of(array: Any, index: Any, *_: Any, **__: Any) -> NDArray:
    """Read a chunk. Dask merges further indices only into its own way of reading."""
    return array[index]


def _call(task: Callable[..., Any], tasks: Tasks, items: Sequence[Any], arguments: tuple) -> Any:
    found = (task(tasks, item, *arguments) for item in items)
    return sum(x for x in found if x is not None)
