"""Many images' in-mask values, read an image or a chunk of voxels at a time."""

import tempfile
import threading
from collections.abc import Iterator, Sequence
from functools import cached_property
from io import FileIO

import numpy as np
from numpy.typing import DTypeLike

from ..utils.memory import CACHE_VALUES, CHUNK_VALUES, DISK_VALUES, MOST_BYTES_IN_MEMORY, split

#: That of the files in which stacks pass between nodes.
STACK_SUFFIX = ".stack"
# A chunk should fit in the cache, unless that makes too many or too narrow reads from disk.
_LEAST_CHUNK_WIDTH = DISK_VALUES // 4
_ENOUGH_CHUNKS = 128


class Stack:
    """One row per image and one column per voxel.

    >>> stack = Stack(np.array([[0.0, 1, 3], [1, 1, 4]]))
    >>> stack.select(np.array([True, False, True])).lengths.tolist()
    [1.0, 5.0]
    """

    def __init__(self, array: np.ndarray) -> None:
        self._array = array
        self.shape = array.shape
        self.dtype = array.dtype

    @staticmethod
    def empty(shape: tuple[int, int], dtype: DTypeLike) -> "Stack":
        """A stack to fill: in memory if small, in a temporary file otherwise."""
        n_bytes = shape[0] * shape[1] * np.dtype(dtype).itemsize
        if n_bytes <= MOST_BYTES_IN_MEMORY:
            return Stack(np.empty(shape, dtype))
        return FileStack(tempfile.TemporaryFile(buffering=0), shape, dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self.row(index) for index in range(len(self)))

    def row(self, index: int) -> np.ndarray:
        return self._array[index]

    def part_of_row(self, index: int, columns: slice) -> np.ndarray:
        return self.row(index)[columns]

    def chunk(self, columns: slice) -> np.ndarray:
        return self._array[:, columns]

    def set_row(self, index: int, values: np.ndarray, start: int = 0) -> None:
        self._array[index, start : start + len(values)] = values

    def set_chunk(self, columns: slice, values: np.ndarray) -> None:
        self._array[:, columns] = values

    def slices(self, least_width: int = _LEAST_CHUNK_WIDTH) -> list[slice]:
        """Ranges of columns whose chunks are small enough to work on."""
        n_rows, n_columns = self.shape
        # Chunks are worked on at 64 bits.
        width = max(least_width, CACHE_VALUES // 2 // n_rows, n_columns // _ENOUGH_CHUNKS)
        # With thousands of images, memory comes first.
        return split(n_columns, min(width, CHUNK_VALUES // n_rows))

    def select(self, keep: np.ndarray) -> "Stack":
        """A read-only view of the columns where ``keep`` is true."""
        return self if keep.all() else _Selection(self, np.flatnonzero(keep))

    @cached_property
    def lengths(self) -> np.ndarray:
        """Each column's Euclidean length."""
        squares = np.zeros(self.shape[1])
        for row in self:
            squares += np.square(row, dtype=float)
        return np.sqrt(squares)

    def unit_rows(self) -> Iterator[np.ndarray]:
        """Yield each row as 32-bit floats, once every column is scaled to unit length."""
        return ((row / self.lengths).astype(np.float32) for row in self)


class FileStack(Stack):
    """A stack in a file, read rather than mapped: memory use does not grow with its rows."""

    def __init__(
        self, file: FileIO, shape: tuple[int, int], dtype: DTypeLike, offset: int = 0
    ) -> None:
        self._file = file
        self._offset = offset
        # Threads share the file's position.
        self._lock = threading.Lock()
        self.shape = shape
        self.dtype = np.dtype(dtype)

    def row(self, index: int) -> np.ndarray:
        return self.part_of_row(index, slice(0, self.shape[1]))

    def part_of_row(self, index: int, columns: slice) -> np.ndarray:
        return self._read([index], columns)[0]

    def chunk(self, columns: slice) -> np.ndarray:
        return self._read(range(len(self)), columns)

    def set_row(self, index: int, values: np.ndarray, start: int = 0) -> None:
        data = np.ascontiguousarray(values, self.dtype).data.cast("B")
        with self._lock:
            self._seek(index, start)
            # An unbuffered file may take only a part at a time.
            while data:
                n_written = self._file.write(data)
                data = data[n_written:]

    def set_chunk(self, columns: slice, values: np.ndarray) -> None:
        for index, row in enumerate(values):
            self.set_row(index, row, columns.start)

    def _read(self, indices: Sequence[int], columns: slice) -> np.ndarray:
        rows = np.empty((len(indices), columns.stop - columns.start), self.dtype)
        with self._lock:
            for index, row in zip(indices, rows, strict=True):
                self._seek(index, columns.start)
                if self._file.readinto(row) != row.nbytes:
                    raise EOFError("A working file ends before its data do. Was its disk full?")
        return rows

    def _seek(self, index: int, column: int) -> None:
        n_values_before = index * self.shape[1] + column
        self._file.seek(self._offset + n_values_before * self.dtype.itemsize)

    def __reduce__(self) -> tuple[type[Stack], tuple[np.ndarray]]:
        # An open file cannot be pickled, so the values travel instead.
        return Stack, (self.chunk(slice(0, self.shape[1])),)

    def __del__(self) -> None:
        self._file.close()


class _Selection(Stack):
    """Some columns of another stack, in their order."""

    def __init__(self, parent: Stack, columns: np.ndarray) -> None:
        self._parent = parent
        # A nucleus is a fiftieth of a row of CIFTI, whose rest need not be read from disk.
        self._span = slice(columns[0], columns[-1] + 1) if len(columns) else slice(0, 0)
        self._within_span = columns - self._span.start
        self.shape = (len(parent), len(columns))
        self.dtype = parent.dtype

    def row(self, index: int) -> np.ndarray:
        return self._parent.part_of_row(index, self._span)[self._within_span]

    def chunk(self, columns: slice) -> np.ndarray:
        wanted = self._span.start + self._within_span[columns]
        covering = self._parent.chunk(slice(wanted[0], wanted[-1] + 1))
        # In C order like any other chunk: sums round by their order, and rounding decides ties.
        return covering.take(wanted - wanted[0], axis=1)
