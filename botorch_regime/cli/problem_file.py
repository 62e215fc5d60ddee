"""The user's problem file: running it, noticing changes to it, and simulating from it."""

import argparse
import ast
import contextlib
import hashlib
import multiprocessing
import os
import sys
import threading
import traceback
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from botorch_regime.cli.console import Console
from botorch_regime.online import SimulationError
from botorch_regime.problem.objective import Objective
from botorch_regime.problem.simulator import replicate
from botorch_regime.problem.space import Space
from botorch_regime.problem.trials import Inputs
from botorch_regime.regimes import RegimeModel, RegimeRegression
from botorch_regime.regimes.batch import is_regime_model

_MODULE = "botorch_regime_problem"
_WITH_DOCSTRINGS = (ast.Module, ast.FunctionDef, ast.ClassDef)
_NEEDED = {
    "space": 'space = {"order": Integer(0, 100)}',
    "objective": 'objective = Maximize("profit")',
    "simulate": "def simulate(x, inputs, n): ...",
}


class ProblemFile:
    """Runs a problem file, and checks what it defines.

    Attributes:
        module: What it defined.
        digests: A digest of the code of its objective, of its model, and of all the rest with the
            modules that it imports from its own folder. Comments and layout do not count.
        files: It and those modules.
    """

    def __init__(self, path: Path, needs_simulator: bool = True) -> None:
        self.path = path
        self.module = _run_file(path.resolve())
        for name, example in _NEEDED.items() if needs_simulator else ():
            if not hasattr(self.module, name):
                raise ValueError(f"{path} does not define `{name}`. Add it, as in: {example}")
        if needs_simulator and not callable(self.module.simulate):
            raise ValueError(f"`simulate` in {path} must be a function of (x, inputs, n).")
        self.digests, self.files = _digests(path.resolve())

    def get(self, name: str) -> Any:
        """What the file defines under a name that is optional, or else None."""
        return getattr(self.module, name, None)

    @property
    def space(self) -> Space:
        """The variables."""
        space = self.module.space
        return space if isinstance(space, Space) else Space(space)

    @property
    def objective(self) -> Objective:
        """What makes a decision good."""
        return self.module.objective

    @property
    def horizon(self) -> int | None:
        """The number of stages that a decision is for, if the file says."""
        # A simulator that draws single inputs may use the name for something of its own.
        source = "".join(path.read_text(errors="ignore") for path in self.files)
        is_single = ".sample(" in source and ".paths" not in source and ".path(" not in source
        return None if is_single else self.get("horizon")

    def on_duty(self, x: Mapping[str, Any], horizon: int) -> np.ndarray | None:
        """A roster's staff in each stage: by the file's `on_duty`, or a variable for each stage."""
        own = self.get("on_duty")
        staff = np.asarray(own(dict(x)) if callable(own) else list(x.values()))
        is_roster = horizon > 1 and staff.shape == (horizon,) and staff.dtype.kind in "iuf"
        return staff if is_roster else None

    @contextlib.contextmanager
    def simulating(
        self, arguments: argparse.Namespace, width: int, console: Console
    ) -> Iterator[dict[str, Any]]:
        """The optimizer's arguments that the options give, while its workers live.

        `width` is the number of the data's columns.
        """
        given = {"budget": arguments.budget, "num_replications": arguments.replications}
        given |= {"timeout": arguments.timeout, "horizon": arguments.horizon or self.horizon}
        given |= self.get("loop_parts") or {}
        options: dict[str, Any] = {name: n for name, n in given.items() if n is not None}
        options["progress"] = console.is_terminal and not arguments.no_progress
        options |= {"simulator": self.module.simulate, "batch_size": arguments.workers}
        pool = None
        if arguments.workers > 1:
            # A forked worker would keep the checkpoint's lock if the job were killed.
            spawn, path = multiprocessing.get_context("spawn"), self.path.resolve()
            pool = ProcessPoolExecutor(arguments.workers, spawn, _start_worker, (path,))
            options["simulator"] = _simulate_in_worker
        try:
            yield options | {"executor": pool}
        except (SimulationError, ValueError) as error:
            if place := _place_in(self.path.resolve(), error.__cause__):
                error.add_note(f"({place})")
            is_simulated = isinstance(error, SimulationError) or "has shape" in str(error)
            if is_simulated and width > 1:
                error.add_note(
                    f"Each sample of the inputs has {width} columns; --column picks one."
                )
            raise
        except SystemExit as stop:
            raise ValueError(f"The simulator ended the program, with {stop.code!r}.") from stop
        finally:
            if pool is not None:
                pool.shutdown(cancel_futures=True)


def model_for(problem: ProblemFile | None, arguments: argparse.Namespace) -> RegimeModel:
    """The problem file's regime model, or the default one with any --holidays."""
    model = None if problem is None else problem.get("model")
    if model is None:
        return RegimeRegression(holidays=arguments.holidays)
    if not is_regime_model(model):
        raise ValueError(
            f"`model` in {arguments.problem} must be a regime model, such as RegimeRegression(); "
            f"got {model!r:.60}. If it is part of the simulator, give it another name."
        )
    if arguments.holidays:
        raise ValueError(f"{arguments.problem} has its own `model`. Give that one holidays=.")
    return model


def _start_worker(path: Path) -> None:
    """A job that is killed cannot end its workers, so each watches for that itself."""

    def end_with_job() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=end_with_job, daemon=True).start()
    _run_file(path)


def _run_file(path: Path) -> ModuleType:
    source = path.read_bytes()
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path)
    # Its own folder comes first, as when Python runs a script.
    sys.path[:] = [str(path.parent), *(each for each in sys.path if each != str(path.parent))]
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), module.__dict__)
    except SyntaxError as error:
        place = f"{Path(error.filename or path).name}, line {error.lineno}"
        raise ValueError(f"{place}: this is not valid Python ({error.msg}).") from error
    except (Exception, SystemExit) as error:
        place = _place_in(path, error) or path.name
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error
    return module


def _place_in(path: Path, error: BaseException | None) -> str:
    frames = traceback.extract_tb(error.__traceback__) if error else []
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    return f"{path.name}, line {lines[-1]}" if lines else ""


def _simulate_in_worker(x: object, inputs: Inputs, n: int) -> object:
    """By name, since the file's own function may be one that cannot be pickled."""
    return replicate(sys.modules[_MODULE].simulate, x, inputs, n)


def _digests(path: Path) -> tuple[dict[str, str], list[Path]]:
    code: dict[str, list[str]] = {"objective": [], "model": [], "simulator": []}
    files = [path]
    for file in files:
        tree = ast.parse(file.read_bytes())
        for node in ast.walk(tree):
            files += [other for other in _imported(node, file, path.parent) if other not in files]
            if isinstance(node, _WITH_DOCSTRINGS) and ast.get_docstring(node):
                node.body = node.body[1:]
        for statement in tree.body:
            target = ast.unparse(statement.targets[0]) if isinstance(statement, ast.Assign) else ""
            if getattr(statement, "module", None) != "botorch_regime":
                part = target if file == path and target in code else "simulator"
                code[part].append(ast.unparse(statement))
    digests = {part: hashlib.sha256("\n".join(c).encode()).hexdigest() for part, c in code.items()}
    return digests, files


def _imported(node: ast.AST, file: Path, folder: Path) -> list[Path]:
    """The files in `folder` that a statement of `file` imports."""
    if isinstance(node, ast.ImportFrom):
        folder = file.parents[node.level - 1] if node.level else folder
        names = [node.module or "", *(f"{node.module or ''}.{each.name}" for each in node.names)]
    else:
        names = [each.name for each in node.names] if isinstance(node, ast.Import) else []
    stems = [
        folder.joinpath(*name.split(".")) for name in names if not name.startswith("botorch_regime")
    ]
    paths = [path for stem in stems for path in (Path(f"{stem}.py"), stem / "__init__.py")]
    return [path for path in paths if path.is_file()]
