"""The pulse sequences, one a file."""

from hpcqmri.physics.sequences.base import Scan
from hpcqmri.physics.sequences.bssfp import Bssfp
from hpcqmri.physics.sequences.dess import Dess
from hpcqmri.physics.sequences.look_locker import LookLocker
from hpcqmri.physics.sequences.mese import Mese
from hpcqmri.physics.sequences.mp2rage import Mp2rage
from hpcqmri.physics.sequences.spgr import Spgr
from hpcqmri.physics.sequences.spin_echo import InversionRecovery, SpinEcho
from hpcqmri.physics.sequences.stfr import Stfr

SEQUENCES: dict[str, type[Scan]] = {
    scan.sequence: scan for scan in (Spgr, Dess, Bssfp, Stfr, Mese, InversionRecovery, SpinEcho, LookLocker, Mp2rage)
}
