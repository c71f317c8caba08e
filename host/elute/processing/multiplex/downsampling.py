"""A decoded record at a lower sampling rate, for tests that average over a peak's width anyway."""

from typing import NamedTuple

from elute.model.trace import Floats
from elute.processing.multiplex.main_peaks import PeakRegion
from elute.processing.multiplex.record import MultiplexRecord
from elute.processing.signal.windows import compute_block_means

_MIN_WIDTH_POINTS = 24  # of the narrowest main peak
_MIN_POINT_COUNT = 100_000  # a smaller record is tested quickly
_MAX_LOST_FRACTION = 0.01  # of the record, in blocks that are only partly usable


class DownsampledRecord(NamedTuple):
    record: MultiplexRecord
    chromatogram: Floats
    factor: int  # original points per point

    def convert_regions(self, regions: list[PeakRegion]) -> list[PeakRegion]:
        """Return the original `regions` in the points of `chromatogram`."""
        converted = []
        for region in regions:
            first, end, apex, width = (index // self.factor for index in region)
            first = min(first, self.record.lags - 1)
            converted.append(PeakRegion(first, max(end, first + 1), apex, width))
        return converted


def downsample_record(
    record: MultiplexRecord, chromatogram: Floats, regions: list[PeakRegion]
) -> DownsampledRecord:
    """Return `record` and `chromatogram` as block means, if the peaks in `regions` allow it.

    An FM record is not downsampled, as its nonlinearity is subtracted from every point.
    """
    original = DownsampledRecord(record, chromatogram, 1)
    factor = min(
        min(region.width for region in regions) // _MIN_WIDTH_POINTS,
        record.signal.size // _MIN_POINT_COUNT,
    )
    if factor < 2 or record.is_fm:
        return original
    usable = compute_block_means(record.usable.astype(float), factor) == 1
    if usable.mean() < record.usable.mean() - _MAX_LOST_FRACTION:
        return original
    means = compute_block_means(chromatogram, factor)
    signal = compute_block_means(record.signal, factor)
    downsampled = MultiplexRecord(signal, usable, record.injections / factor, means.size)
    return DownsampledRecord(downsampled, means, factor)
