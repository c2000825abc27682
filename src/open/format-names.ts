// Our own formats, the bridged ones and the wrappers, by their names.
import { BRIDGED, type BridgedFormat } from '../formats/bridged.js';
import { formatNamed, FORMATS, wrapperNamed, WRAPPERS } from '../formats/table.js';

export const ALL_FORMATS = [...BRIDGED, ...FORMATS, ...WRAPPERS];

/** Joins the steps from a file to its disk, outermost first, as in `xz+tar+qcow2`. */
const THEN = '+';

/** The name of a format in its wrappers. Overlays store it, so the two short names keep their meaning. */
export function formatOfSteps(steps: string[]): string {
  const [outer = '', inner] = steps;
  const short = steps.length === 2 && (outer === 'ova' || (outer === 'split' && inner === 'raw'));
  return short ? outer : steps.join(THEN);
}

/** The format that shows the bytes in these wrappers as they are. The short name `ova` would not. */
export function rawWithin(wrappers: string[]): string {
  const steps = [...wrappers, 'raw'];
  return wrappers[0] === 'ova' ? steps.join(THEN) : formatOfSteps(steps);
}

/** The steps that a format's name spells out. If the last is a wrapper, what lies in it is left to probing. */
export function stepsOf(format: string): string[] {
  return format === 'split' ? ['split', 'raw'] : format.split(THEN);
}

export function isKnownFormat(format: string): boolean {
  const steps = stepsOf(format);
  const last = steps.pop()!;
  return steps.every(wrapperNamed) && Boolean(formatNamed(last) ?? bridgedNamed(last) ?? wrapperNamed(last));
}

export function bridgedNamed(format: string): BridgedFormat | undefined {
  return BRIDGED.find(({ name }) => name === format);
}

/** QEMU's driver for a format, if it has one. */
export function driverOf(format: string): string | undefined {
  const bridged = bridgedNamed(format);
  return bridged ? (bridged.qemu ?? format) : formatNamed(format)?.qemu;
}
