from .._backends import cpu
from .batch import as_path_count
from .quantities import Snapshot


def whole_if_small(function, engine, shared, paths):
    return cpu.in_blocks(function, engine.block)(shared, paths)
