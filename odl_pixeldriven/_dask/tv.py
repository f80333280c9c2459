"""The iteration of `_tv.primal_dual` on a store, as rounds of `tv_tasks`."""

import math
import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._messages import import_extra
from .._operators.engine import Engine
from .._operators.norm import lanczos
from .._projection.geometry.steps import steps_of
from .._projection.geometry.windows import Window, cut, window_of
from .._solvers.margin import inner_part
from .._solvers.primal_dual import LANCZOS_ITERATIONS, relative_update
from .._solvers.tv.eigenvalue import eigenvalue_of_surrogate
from .._solvers.tv.problem import Norms
from .._solvers.tv.settings import Settings, problem_for
from .identity import check_identity
from .store import Store, require_space
from .stored_array import StoredArray
from .tv_tasks import TV_DUAL, Tasks
from .workers import current_client

#: The most slices per stored chunk. What a slab reads of its neighbours fits into one.
THICKEST_CHUNK = 8
#: The most rows of a tile, and its fewest views.
TILE_ROWS = 32
TILE_VIEWS = 32
#: Slices per slab unless the user says otherwise, since the kernels are slower on fewer. But a slab
#: has at most this many voxels, before it is rounded up to whole chunks.
DEFAULT_SLICES = 128
LARGEST_SLAB = 2**26

#: The arrays that the record names. All others can be computed again.
PERSISTENT = "data", "weights", "visibility", "image", "relaxed", *TV_DUAL, "dual", "slack"
TEMPORARY = "projections", "sinogram", "noisy", "vector", "previous_vector", "sensitivity"
#: The volumes and sinograms on disk during an iteration, apart from the slabs' projections; and the
#: further sinograms for weights per ray.
STORED_VOLUMES = 11.25
STORED_SINOGRAMS = 4
STORED_FOR_WEIGHTS = 3


def default_slices(shape: tuple[int, ...]) -> int:
    """Return the slices per slab: at least two slabs, and one for each thread of a cluster."""
    client = current_client()
    slabs = max(sum(client.nthreads().values()) if client else 0, 2)
    slices = max(
        min(DEFAULT_SLICES, LARGEST_SLAB // math.prod(shape[:2]), -(-shape[2] // slabs)), 1
    )
    return slices if slices < 2 * THICKEST_CHUNK else slices + -slices % THICKEST_CHUNK


class StoredSolver:
    """One minimisation, in a store whose lock the caller holds."""

    def __init__(
        self,
        store: Store,
        engine: Engine,
        data: Any,
        ray_weights: Any,
        settings: Settings,
        identity: dict[str, Any],
        slices: int | None,
    ) -> None:
        """Continue the store's run if it has one, which must be for the same arguments."""
        self._store = store
        record = store.read()
        if record is not None:
            done = len(record["updates"])
            stored = record["identity"] | {"slices": record["slices"], "steps": done}
            steps = min(settings.stopping.iterations, done)
            check_identity(
                stored, identity | {"slices": slices or record["slices"], "steps": steps}
            )
            settings = replace(
                settings,
                weight=record["weight"],
                margins=np.array(record["margins"]),
                always_slack=record.get("always_slack", False),
            )
        self.problem = problem_for(engine, data, ray_weights, settings)
        self._record: dict[str, Any] = record or {
            "identity": identity,
            "weight": self.problem.weight,
            "margins": self.problem.margins.tolist(),
            "slices": slices or default_slices(engine.image.shape),
            "updates": [],
            "arrays": {},
        }
        #: The relative update of the image in each iteration so far.
        self.updates: list[float] = self._record["updates"]
        self._steps = steps_of(self.problem.grid, engine.rays)
        self._ramp = self.problem.ramp(self._steps)
        self._tasks = self._plan(is_stack=bool(engine.table.slices))
        self._arrays = {name: self._zeros(name) for name in (*PERSISTENT, *TEMPORARY)}
        for name, folder in self._record["arrays"].items():
            self._arrays[name] = replace(self._arrays[name], path=store.path / folder)
            self._arrays[name].verify()

    @property
    def norms(self) -> Norms:
        """The norms that scale the objective, once it is set up."""
        return Norms(*self._record["norms"])

    @property
    def residual_norm(self) -> float:
        """The weighted norm of the residual in the latest iteration, or 0 if it is not known."""
        return self._record.get("residual", 0.0)

    def set_up(self, x0: Any) -> None:
        """Fill the store, unless an earlier call has done so."""
        if "norms" not in self._record:
            self._commit()
            self._require_space()
            self._copy_data()
            self._on_slabs(Tasks.project_ones, writes=["projections"])
            norms = Norms(*np.sqrt(self._on_tiles(Tasks.squared_norms)).tolist())
            eigenvalue = self._initialise(norms, x0) if all(norms) else 0.0
            self._record |= {"norms": list(norms), "eigenvalue": eigenvalue}
            self._commit()
        if all(self.norms):
            self._method = self.problem.method(self.norms, self._ramp, self._record["eigenvalue"])

    def iterate(self, iteration: int) -> None:
        """Do one iteration, and commit it."""
        if self._arrays["projections"].path is None:
            self._commit()  # this clears away whatever an interrupted call has left
            self._require_space()
            self._on_slabs(Tasks.project_relaxed, writes=["projections"])
        arguments = self._method, iteration
        duals = ["dual", "slack"] if self._method.has_slack else ["dual"]
        squares = self._on_tiles(Tasks.dual_step, *arguments, writes=["sinogram", *duals])
        self._discard("projections")
        self._on_slabs(Tasks.gradient_step, *arguments, writes=["noisy"])
        self._discard("sinogram")
        written = ["image", "relaxed", *TV_DUAL, "projections"]
        self.updates.append(
            relative_update(self._on_slabs(Tasks.denoise, *arguments, writes=written))
        )
        self._record["residual"] = math.sqrt(squares)
        self._discard("noisy")
        self._commit()

    def finish(self) -> None:
        """Delete what only a further iteration would need."""
        self._discard(*TEMPORARY)

    def scaled_image(self) -> Any:
        """Return the latest image without its margins, lazily."""
        arrays = import_extra("dask.array", "dask")
        slices = self._record["slices"]
        stored = self._arrays["image"]
        volume = arrays.from_array(
            stored,
            (slices, -1, -1),
            name=False,
            fancy=False,
            getitem=_read_chunk,
            meta=np.empty((0, 0, 0), stored.dtype),
        )
        return volume.transpose(1, 2, 0)[inner_part(self.problem.margins)].rechunk({2: slices})

    def image(self) -> Any:
        """Return the same in the user's unit."""
        return self.scaled_image() * (self.norms.data / self.norms.ones if all(self.norms) else 0.0)

    # ---- Slabs, tiles and arrays

    def _plan(self, is_stack: bool) -> Tasks:
        """Cut the volume into slabs, and the sinogram into tiles of about their size."""
        problem = self.problem
        grid, rays = problem.grid, problem.rays
        views, columns, rows = problem.data.shape
        slabs = cut(grid.shape[2], self._record["slices"])
        windows = [
            Window(np.arange(views), slab) if is_stack else window_of(grid.cut(slab), rays)
            for slab in slabs
        ]
        if "tile" not in self._record:
            slab_size = math.prod(grid.shape[:2]) * slabs[0].stop
            tallest = max((w.rows.stop - w.rows.start for w in windows if w), default=1)
            most_views = min(max(slab_size // (columns * tallest), TILE_VIEWS), views)
            tile_views = -(-views // -(-views // most_views))
            tile_rows = slabs[0].stop if is_stack else min(TILE_ROWS, rows)
            self._record["tile"] = [tile_views, tile_rows]
            # The data are copied in blocks that are as tall as their own chunks.
            copied_rows = -(-problem.data.chunksize[2] // tile_rows) * tile_rows
            self._record["data_views"] = min(
                max(slab_size // (columns * copied_rows), 1), tile_views
            )
        return Tasks(
            grid=grid,
            margins=problem.margins,
            rays=rays,
            options=problem.options,
            is_stack=is_stack,
            view_weights=problem.view_weights,
            slabs=slabs,
            windows=windows,
            tile_shape=tuple(self._record["tile"]),
            old={},
            new={},
        )

    def _zeros(self, name: str) -> StoredArray:
        """Return an array of zeros in the layout of a variable."""
        shape = self.problem.data.shape
        views, rows = self._tasks.tile_shape
        chunk_shape: tuple[int, ...] = views, shape[1], rows
        if name in ("data", "weights"):
            chunk_shape = self._record["data_views"], shape[1], rows
        elif name == "projections":
            shape = len(self._tasks.slabs), *shape
            chunk_shape = 1, *chunk_shape
        elif name not in ("sinogram", "dual", "slack"):
            *sides, depth = self._tasks.grid.shape
            divisors = (n for n in range(1, THICKEST_CHUNK + 1) if self._record["slices"] % n == 0)
            shape = depth, *sides
            chunk_shape = max(divisors), *sides
        dtype = np.dtype("uint8" if name == "visibility" else self.problem.dtype)
        return StoredArray(None, shape, chunk_shape, dtype, durable=name in PERSISTENT)

    def _new(self, name: str) -> StoredArray:
        return replace(self._zeros(name), path=self._store.new_folder(name))

    def _discard(self, *names: str) -> None:
        for name in names:
            if path := self._arrays[name].path:
                shutil.rmtree(path, ignore_errors=True)
            self._arrays[name] = self._zeros(name)

    def _commit(self) -> None:
        paths = {name: self._arrays[name].path for name in PERSISTENT}
        self._record["arrays"] = {name: path.name for name, path in paths.items() if path}
        self._store.commit(self._record, keep=(self._arrays["projections"].path,))

    def _require_space(self) -> None:
        problem = self.problem
        sinograms = STORED_SINOGRAMS + (STORED_FOR_WEIGHTS if problem.ray_factors else 0)
        numbers = STORED_VOLUMES * math.prod(problem.grid.shape) + sinograms * problem.data.size
        numbers += sum(math.prod(w.shape(problem.data.shape[1])) for w in self._tasks.windows if w)
        size = numbers * np.dtype(problem.dtype).itemsize
        require_space(self._store.path, size - self._store.size(), "store")

    # ---- Rounds

    def _run(
        self,
        task: Callable[..., Any],
        items: Sequence[Any],
        arguments: tuple,
        writes: Sequence[str],
    ) -> Any:
        """Do a round in as many jobs as there are slabs, and add up what the tasks return.

        Each job carries its own arguments. If they were a task that all jobs depend on, a scheduler
        would send every job to the worker that holds it.
        """
        dask = import_extra("dask", "dask")
        new = {name: self._new(name) for name in writes}
        tasks = replace(self._tasks, old=dict(self._arrays), new=new)
        count = len(tasks.slabs)
        jobs = (partial(_call, task, tasks, items[n::count], arguments) for n in range(count))
        results = dask.compute(*(dask.delayed(job, pure=False)() for job in jobs))
        self._discard(*(name for name in writes if name in TEMPORARY))
        self._arrays |= new
        return sum(results)

    def _on_slabs(
        self, task: Callable[..., Any], *arguments: Any, writes: Sequence[str] = ()
    ) -> Any:
        return self._run(task, range(len(self._tasks.slabs)), arguments, writes)

    def _on_tiles(
        self, task: Callable[..., Any], *arguments: Any, writes: Sequence[str] = ()
    ) -> Any:
        return self._run(task, self._tasks.tiles(), arguments, writes)

    # ---- Setting up

    def _write(self, name: str, values: Any, chunks: tuple[int, ...]) -> None:
        """Store a Dask array, in blocks that consist of whole stored chunks."""
        array = self._new(name)
        values.astype(array.dtype).rechunk(chunks).store(array, lock=False)
        self._arrays[name] = array

    def _copy_data(self) -> None:
        arrays = import_extra("dask.array", "dask")
        problem = self.problem
        data = problem.data

        def like_data(weights: Any) -> Any:
            return arrays.broadcast_to(weights, data.shape).rechunk(data.chunks)

        tile_rows = self._tasks.tile_shape[1]
        chunks = self._record["data_views"], -1, -(-data.chunksize[2] // tile_rows) * tile_rows
        if problem.ray_factors:
            weights = math.prod(map(like_data, problem.ray_factors)) / problem.largest_ray_weight
            self._write("weights", weights, chunks)
        if problem.user_weights is not None:
            data = arrays.where(like_data(problem.user_weights) > 0, data, 0)
        self._write("data", data, chunks)

    def _initialise(self, norms: Norms, x0: Any) -> float:
        """Write the voxels' weights and the initial image, and return the largest eigenvalue."""
        arrays = import_extra("dask.array", "dask")
        scale = self.problem.operator_scale(norms)
        eigenvalue = self._largest_eigenvalue(scale)
        squares, total = self._on_slabs(Tasks.write_sensitivity, 1 / scale, writes=["sensitivity"])
        self._on_slabs(Tasks.write_visibility, squares / total, writes=["visibility"])
        self._discard(*TEMPORARY)
        if x0 is not None:
            start = arrays.pad(
                x0 * (norms.ones / norms.data), self.problem.margins.tolist(), "edge"
            )
            self._write("relaxed", start.transpose(2, 0, 1), (self._record["slices"], -1, -1))
            method = self.problem.method(norms, self._ramp, eigenvalue)
            if method.has_slack:
                self._on_slabs(Tasks.project_relaxed, writes=["projections"])
                self._on_tiles(Tasks.start_slack, method, writes=["slack"])
        return eigenvalue

    def _largest_eigenvalue(self, scale: float) -> float:
        """Return that of ``A* ramp A`` for ``A / scale``."""
        eigenvalue = eigenvalue_of_surrogate(self.problem, self._steps, self._ramp, scale)
        if eigenvalue is not None:
            return eigenvalue
        written = ["vector", "projections"]

        def product(_: int) -> float:
            response = self._ramp / scale
            return self._on_tiles(Tasks.filter_projections, response, writes=["sinogram"]) / scale

        def advance(_: int, factor: float, of_current: float, of_previous: float) -> float:
            # The current vector must outlast the round, which replaces the array of its name.
            current = self._arrays["current_vector"] = self._arrays["vector"]
            self._arrays["vector"] = self._zeros("vector")
            coefficients = {"current_vector": of_current, "previous_vector": of_previous}
            squares = self._on_slabs(
                Tasks.advance_lanczos, factor / scale, coefficients, writes=written
            )
            self._discard("previous_vector")
            self._arrays["previous_vector"] = current
            return squares

        squares = self._on_slabs(Tasks.start_lanczos, writes=written)
        return lanczos(squares, product, advance, LANCZOS_ITERATIONS)


def _read_chunk(array: Any, index: Any, *_: Any, **__: Any) -> NDArray:
    """Read a chunk. Dask merges further indices only into its own way of reading."""
    return array[index]


def _call(task: Callable[..., Any], tasks: Tasks, items: Sequence[Any], arguments: tuple) -> Any:
    results = (task(tasks, item, *arguments) for item in items)
    return sum(result for result in results if result is not None)
