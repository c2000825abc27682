// The few fields that the bridge reads itself, of formats that QEMU reads for it.
import { struct } from '../../base/struct.js';

export const MAGIC = {
  qcow: 'QFI\xfb',
  qed: 'QED\0',
  vmdk: 'KDMV',
  cowd: 'COWD',
};

/** What every version of qcow starts with. */
export const QCOW = struct('BE', { version: [4, 'u32'], backingAt: [8, 'u64'], backingLength: [16, 'u32'] });
export const QCOW1 = struct('BE', { cipher: [36, 'u32'] });
export const QCOW2 = struct('BE', { clusterBits: [20, 'u32'], cipher: [32, 'u32'] });
export const QCOW3 = struct('BE', { incompatible: [72, 'big'], headerLength: [100, 'u32'] });
export const QCOW2_HEADER_LENGTH = 72;
export const QCOW_CIPHER = { none: 0, aes: 1 };
export const QCOW_HAS_DATA_FILE = 4n;
export const QCOW_EXTENSION = struct('BE', { type: [0, 'u32'], length: [4, 'u32'] });
export const QCOW_EXTENSION_TYPE = { end: 0, backingFormat: 0xe2792aca, dataFile: 0x44415441 };

export const QED = struct('LE', {
  clusterSize: [4, 'u32'],
  features: [16, 'u32'],
  backingAt: [56, 'u32'],
  backingLength: [60, 'u32'],
});
export const QED_FEATURE = { backing: 1, rawBacking: 4 };

export const VMDK_SPARSE = struct('LE', { capacity: [12, 'big'], descriptorSector: [28, 'u64'] });
