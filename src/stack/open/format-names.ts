// Our own formats and the bridged ones, as one list.
import { BRIDGED, type BridgedFormat } from '../../formats/foreign.js';
import { formatNamed, FORMATS } from '../../formats/table.js';

/** In the order of probing. */
export const ALL_FORMATS = [...BRIDGED, ...FORMATS];

export function bridgedNamed(format: string): BridgedFormat | undefined {
  return BRIDGED.find(({ name }) => name === format);
}

/** QEMU's driver for a format, if it has one. */
export function driverOf(format: string): string | undefined {
  const bridged = bridgedNamed(format);
  return bridged ? (bridged.qemu ?? format) : formatNamed(format)?.qemu;
}
