"""The iteration of `primal_dual` on a store, as rounds of `tv_tasks`."""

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
from .._projection.geometry.steps import steps_of
from .._projection.geometry.windows import Window, cut, window_of
from .._solvers.margin import inner_part
from .._solvers.primal_dual import Step, checked_bound
from .._solvers.ramp import ramp_response
from .._solvers.reading import measurement_of
from .._solvers.schedule import FIRST_BOUND
from .._solvers.stopping import History
from .._solvers.tv.problem import Norms
from .._solvers.tv.settings import Settings, problem_for
from .._solvers.tv.step_size import primal_step_size
from .._solvers.visibility import FieldOfView
from .identity import check_identity
from .older_formats import older_row_weights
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
PERSISTENT = (
    *("data", "weights", "visibility"),
    *("image", "relaxed", "backprojection", *TV_DUAL, "dual", "slack"),
)
TEMPORARY = "projections", "sinogram", "change"
#: The volumes and sinograms on disk during an iteration, apart from the slabs' projections; and the
#: further sinograms for weights per ray.
STORED_VOLUMES = 13.25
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
            done = len(record["history"]["distances"])
            stored = record["identity"] | {"slices": record["slices"], "steps": done}
            steps = min(settings.stopping.iterations, done)
            check_identity(
                stored, identity | {"slices": slices or record["slices"], "steps": steps}
            )
            settings = replace(
                settings, weight=record["weight"], margins=np.array(record["margins"])
            )
        measurement = measurement_of(engine, data, ray_weights)
        self.problem = problem_for(engine, measurement, settings)
        self._row_weights = measurement.row_weights
        if record is not None and record.get("has_older_weights"):
            self._row_weights = older_row_weights(engine, ray_weights, record)
        self._record: dict[str, Any] = record or {
            "identity": identity,
            "weight": self.problem.weight,
            "margins": self.problem.margins.tolist(),
            "slices": slices or default_slices(engine.image.shape),
            "history": {},
            "arrays": {},
        }
        self.history = History(**self._record["history"])
        grid = self.problem.grid
        self._ramp = ramp_response(
            measurement.distinct_views,
            data.shape[1],
            max(grid.shape[:2]),
            float(steps_of(grid, engine.rays).typical[0]),
        )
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
    def relative_residual(self) -> float:
        """The norm of the residual in the latest iteration over that of the data, or 0."""
        return self._record.get("residual", 0.0) / self.norms.data

    def set_up(self, x0: Any) -> None:
        """Fill the store, unless an earlier call has done so."""
        if "norms" not in self._record:
            self._commit()
            self._require_space()
            self._copy_data()
            self._on_slabs(Tasks.project_ones, writes=["projections"])
            norms = Norms(*np.sqrt(self._on_tiles(Tasks.squared_norms)).tolist())
            if all(norms):
                self._initialise(norms, x0)
            self._record |= {"norms": list(norms), "bound": FIRST_BOUND}
            self._commit()

    def iterate(self) -> None:
        """Do one iteration, and commit it."""
        norms, ramp, bound = self.norms, self._ramp, self._record["bound"]
        if self._arrays["projections"].path is None:
            self._commit()  # this clears away whatever an interrupted call has left
            self._require_space()
            self._on_slabs(Tasks.project_relaxed, writes=["projections"])
        if self._arrays["dual"].path and not self._arrays["backprojection"].path:
            self._on_slabs(Tasks.backproject_dual, norms, writes=["backprojection"])
        iteration = len(self.history) + 1
        has_slack = self._arrays["weights"].path is not None
        tau = primal_step_size(self.problem, 1, self.history)
        step = Step.of(iteration, tau, bound, 1, has_slack)

        squares = self._on_tiles(Tasks.propose, norms, ramp, step, writes=["sinogram"])
        squared_change, squared_residual = squares.tolist()
        self._discard("projections")
        squared_backprojection = self._on_slabs(Tasks.backproject_change, norms, writes=["change"])
        self._record["bound"] = checked_bound(bound, squared_backprojection, squared_change)
        fraction = bound / self._record["bound"]
        duals = ["dual", "slack"] if has_slack else ["dual"]
        self._on_tiles(Tasks.accept, norms, ramp, step, fraction, writes=duals)
        self._discard("sinogram")
        written = ["image", "relaxed", "backprojection", *TV_DUAL, "projections"]
        sums = self._on_slabs(Tasks.primal_step, step, fraction, writes=written)
        self._discard("change")

        self.history.record(sums, uneven_weights=has_slack)
        unit = norms.data_scale(self.problem.image)
        self._record["residual"] = math.sqrt(squared_residual) * unit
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
        return self.scaled_image() * (self.norms.image_scale if all(self.norms) else 0.0)

    # ---- Slabs, tiles and arrays

    def _plan(self, is_stack: bool) -> Tasks:
        """Cut the volume into slabs, and the sinogram into tiles of about their size."""
        problem = self.problem
        grid, rays = problem.grid, problem.measurement.rays
        views, columns, rows = problem.measurement.data.shape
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
            copied_rows = -(-problem.measurement.data.chunksize[2] // tile_rows) * tile_rows
            self._record["data_views"] = min(
                max(slab_size // (columns * copied_rows), 1), tile_views
            )
        return Tasks(
            grid=grid,
            margins=problem.margins,
            rays=rays,
            options=problem.options,
            is_stack=is_stack,
            row_weights=self._row_weights,
            regularisation=problem.regularisation(subsets=1),
            slabs=slabs,
            windows=windows,
            tile_shape=tuple(self._record["tile"]),
            old={},
            new={},
        )

    def _zeros(self, name: str) -> StoredArray:
        """Return an array of zeros in the layout of a variable."""
        shape = self.problem.measurement.data.shape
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
        self._record["history"] = vars(self.history)
        self._store.commit(self._record, keep=(self._arrays["projections"].path,))

    def _require_space(self) -> None:
        problem = self.problem
        sinograms = STORED_SINOGRAMS + STORED_FOR_WEIGHTS * (
            problem.measurement.ray_weights is not None
        )
        numbers = (
            STORED_VOLUMES * math.prod(problem.grid.shape)
            + sinograms * problem.measurement.data.size
        )
        numbers += sum(
            math.prod(w.shape(problem.measurement.data.shape[1])) for w in self._tasks.windows if w
        )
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
        measurement = self.problem.measurement
        data = measurement.data

        def like_data(weights: Any) -> Any:
            return arrays.broadcast_to(weights, data.shape).rechunk(data.chunks)

        tile_rows = self._tasks.tile_shape[1]
        chunks = self._record["data_views"], -1, -(-data.chunksize[2] // tile_rows) * tile_rows
        if measurement.ray_weights is not None:
            measurement = replace(measurement, ray_weights=like_data(measurement.ray_weights))
            self._write("weights", measurement.relative_weights(), chunks)
        self._write("data", measurement.values(), chunks)

    def _initialise(self, norms: Norms, x0: Any) -> None:
        """Write the voxels' weights in the stopping rule, and the initial variables."""
        arrays = import_extra("dask.array", "dask")
        problem = self.problem
        field = FieldOfView.of(problem.image, problem.measurement.rays)
        self._on_slabs(Tasks.write_visibility, field, writes=["visibility"])
        self._discard(*TEMPORARY)
        if x0 is not None:
            start = arrays.pad(x0 / norms.image_scale, problem.margins.tolist(), "edge")
            self._write("relaxed", start.transpose(2, 0, 1), (self._record["slices"], -1, -1))
        if problem.measurement.ray_weights is not None:
            if x0 is not None:
                self._on_slabs(Tasks.project_relaxed, writes=["projections"])
            self._on_tiles(Tasks.start_slack, norms, x0 is not None, writes=["slack"])


def _read_chunk(array: Any, index: Any, *_: Any, **__: Any) -> NDArray:
    """Read a chunk. Dask merges further indices only into its own way of reading."""
    return array[index]


def _call(task: Callable[..., Any], tasks: Tasks, items: Sequence[Any], arguments: tuple) -> Any:
    results = (task(tasks, item, *arguments) for item in items)
    return sum(result for result in results if result is not None)
