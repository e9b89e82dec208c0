"""A pulse with its gradients, their ramps and the rephasing lobe, as a Pulseq file."""

import math
from pathlib import Path

import numpy as np

from hpcqmri.core.arrays import Array
from hpcqmri.io.storage.files import committed

HERTZ_PER_TESLA = 42.576e6
_SLEW = 120 * HERTZ_PER_TESLA  # of the ramps and lobes that are added, in Hz/m/s
_LOBE = 25e-3 * HERTZ_PER_TESLA
_DEAD_TIME = 1e-4  # s, before and after the RF


def write_pulseq(path: Path, rf: Array, gradients: Array, step: float, centre: float, rephasing: Array) -> float:
    """Write a pulse, and return the time in seconds from its centre to the end of its last gradient.

    `rf` (samples,) is in hertz and `gradients` (samples, 3) in Hz/m, each sample lasting `step` seconds. `centre` is in
    seconds from the pulse's start. `rephasing` (3,) is the gradient area, in 1/m, that should follow the pulse.
    """
    import pypulseq  # slow to import

    ramp_time = max(np.abs(gradients[[0, -1]]).max() / _SLEW, _DEAD_TIME)
    ramp = math.ceil(ramp_time / step - 1e-9)  # samples
    rising = (np.arange(ramp)[:, None] + 0.5) / ramp
    falling = gradients[-1] * rising[::-1]
    waveforms = np.vstack([gradients[0] * rising, gradients, falling])
    # The pulse file, not this writer, decides what the scanner can play.
    system = pypulseq.Opts(max_grad=1e12, max_slew=1e18, grad_raster_time=step, block_duration_raster=step)
    # In Pulseq the phase of a pulse above resonance rises with time, and in our Bloch equation it falls.
    pulse = pypulseq.make_arbitrary_rf(
        rf.conj(),
        1.0,
        dwell=step,
        delay=ramp * step,
        no_signal_scaling=True,
        center=centre,
        use="excitation",
        system=system,
    )
    axes = [axis for axis in range(3) if gradients[:, axis].any()]
    sequence = pypulseq.Sequence(system)
    played = [
        pypulseq.make_arbitrary_grad("xyz"[axis], waveforms[:, axis], first=0.0, last=0.0, system=system)
        for axis in axes
    ]
    sequence.add_block(pulse, pypulseq.make_delay(len(waveforms) * step), *played)
    areas = rephasing - falling.sum(axis=0) * step
    lobes = [
        pypulseq.make_trapezoid("xyz"[axis], area=float(areas[axis]), max_grad=_LOBE, max_slew=_SLEW, system=system)
        for axis in axes
        if abs(areas[axis]) > 1e-3
    ]
    if lobes:
        sequence.add_block(*lobes)
    sequence.set_definition("Name", "hpcqmri-pulse")
    with committed(path) as partial:
        draft = partial.with_name(f"{partial.name}.seq")  # pypulseq insists on the ending
        sequence.write(str(draft))
        draft.replace(partial)
    after_centre = len(rf) * step - centre
    if axes:
        after_centre += ramp * step
    if lobes:
        after_centre += pypulseq.calc_duration(*lobes)
    return float(after_centre)
