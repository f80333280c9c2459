"""Forward plus adjoint: against peers, on cylinders, and for the band-limited pixel."""

import peers
from problems import BEAMS, MODELS, QUICK, both_ways, cone, plane, random_element, stack
from timing import duration, one_turn, race, table, working_memory

import odl_pixeldriven as pd

AREA = MODELS["area, box"]


def against_peers() -> None:
    makers = {
        "ASTRA, one thread": peers.astra,
        "scikit-image": peers.scikit_image,
        "gratopy": peers.gratopy,
        "RTK": peers.rtk,
    }
    columns = []
    for make in (
        (lambda **m: plane("parallel", **m)),
        (lambda **m: plane("fan", **m)),
        (lambda **m: cone(128, 120, {}, **m)),
    ):
        jobs = {f"ours: {name}": both_ways(make(**model)) for name, model in MODELS.items()}
        jobs["ours: area, box, one thread"] = both_ways(make(**AREA, threads=1))
        A = make()
        jobs |= {
            name: job
            for name, peer in makers.items()
            if (name == "RTK") == (A.domain.ndim == 3) and (job := peer(A))
        }
        columns.append(race(jobs, 3))
    names = dict.fromkeys(name for column in columns for name in column)
    rows = [
        [
            name,
            *(
                f"{duration(t[name])}, {t[name] / t['ours: area, box']:.3g}×" if name in t else ""
                for t in columns
            ),
        ]
        for name in names
    ]
    table("Against peers: time, and its ratio to our area model's", ["", *BEAMS, "cone"], rows)


def cylinders() -> None:
    rows = []
    for name, length in ("circle", 1), ("helix", 4):
        panels = {"flat": {}, "cylinder": {"det_curvature_radius": (8, None)}}
        t = race(
            {
                kind: both_ways(cone(128, 120, panel, length=length, **AREA))
                for kind, panel in panels.items()
            }
        )
        rows.append([name, *map(duration, t.values())])
    table("Panels, area model, 120 views", ["", "flat", "cylinder"], rows)


def fourier() -> None:
    rows = []
    for n, views in ((512, 360), (1024, 900), (2048, 1800))[: 1 if QUICK else None]:

        def scan(views: int, pixel: str, n: int = n) -> pd.PixelDrivenRayTransform:
            return plane("parallel", n, views, 3 * n // 2, pixel=pixel, profile="box")

        A, direct = scan(views, "sinc"), scan(views, "area")
        F, G, data, peer = pd.fbp_op(A), pd.fbp_op(direct), random_element(A.range), peers.ducc(A)
        jobs = {
            "sinc": both_ways(A),
            "area": both_ways(direct),
            "F": lambda F=F, y=data: F(y),
            "G": lambda G=G, y=data: G(y),
        }
        jobs |= {f"few {pixel}": both_ways(scan(64, pixel)) for pixel in ("sinc", "area")}
        t = race(jobs | ({"peer": peer} if peer else {}))
        # Both times grow linearly with the views; this is where they cross.
        lead, lag = t["few sinc"] - t["few area"], t["area"] - t["sinc"]
        cells = [
            duration(t["sinc"]),
            f"{t['peer'] / t['sinc']:.2f}×" if peer else "",
            f"{t['area'] / t['sinc']:.1f}×",
        ]
        cells += [
            f"{64 + (views - 64) * lead / (lead + lag):.0f}",
            f"{duration(t['F'])}, {t['G'] / t['F']:.1f}×",
        ]
        rows.append([f"{n}², {views:,} views", *cells, f"{working_memory(A):.1f}"])
    head = [
        "",
        "time",
        "against ducc0",
        "against area",
        "area wins below this many views",
        "FBP, and against direct FBP",
        "working memory",
    ]
    table("The band-limited pixel", head, rows)


def large() -> None:
    rows = []
    for name, A in {
        "parallel, 512², 360 views": plane("parallel", **AREA),
        "parallel, 5120², 360 views": plane("parallel", 5120, 360, 7680, **AREA),
        "stack, 512³, 360 views": stack(512, 512, 360, **AREA),
        "cone, 512³, 360 views": cone(512, 360, {}, **AREA),
    }.items():
        both_ways(A.subset([0]))()
        found = []
        seconds = one_turn(lambda A=A, found=found: found.append(working_memory(A)))
        rows.append([name, duration(seconds), f"{found[-1]:.2f}"])
    table("Large problems, area model", ["", "time", "working memory"], rows)
