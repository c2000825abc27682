// What was encrypted does not reach an overlay in the clear. A write copies its neighbours up, so any write would.
import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { misuse, VdmountError } from '../base/error.js';
import { pasteable, printable } from '../base/text.js';
import { chainOf, type OpenLayer } from './chain.js';
import { bridgedNamed, driverOf } from './format-names.js';
import type { Session } from './session.js';

const COPY = 'copy the mounted disk into an encrypted image with qemu-img convert';

/** Whether the layer's own data is stored encrypted. QEMU decrypts a graph that names a secret. */
function storesEncrypted({ format, inner, location, inputs = [], decrypted }: OpenLayer): boolean {
  if (decrypted) return true;
  if (location.kind === 'qemu' && location.spec.includes('key-secret')) return true;
  return bridgedNamed(inner?.format ?? format)?.encrypted ?? inputs.some(isEncrypted);
}

/** Whether any of the disk's bytes have been decrypted: in the layer, in a parent or in an input. */
function isEncrypted(layer: OpenLayer): boolean {
  return chainOf(layer).some(storesEncrypted);
}

/** The ways to write to `base`. QEMU writes only over a local image that it reads itself, and it has no LUKS2. */
function waysToWrite(base: OpenLayer): string {
  const { location, format, disk, variant } = base;
  const [driver, ephemeral] = [driverOf(format), 'Mount it with --ephemeral'];
  if (location.kind !== 'file' || !driver || variant === 'LUKS2' || !storesEncrypted(base))
    return `${ephemeral}, or ${COPY}`;
  const command =
    'qemu-img create --object secret,id=key,file=KEYFILE -f qcow2 -o encrypt.format=luks,encrypt.key-secret=key ' +
    `-u -b ${printable(pasteable(location.path))} -F ${driver} OVERLAY ${disk.size}`;
  return `${ephemeral} or --writable, or make an encrypted overlay and mount that with --writable: ${command}`;
}

/** For whatever is about to make an overlay on `base`, or to put data of `base` into one. */
export function checkOverlayOn(base: OpenLayer | undefined): void {
  if (!base || !isEncrypted(base)) return;
  const reason = `it is encrypted, and an overlay would hold its data in the clear. ${waysToWrite(base)}`;
  throw new VdmountError('EPERM', reason, { image: base.label });
}

/** For an image that is about to be written in place. */
export function checkWritesTo(layer: OpenLayer): void {
  if (!storesEncrypted(layer)) checkOverlayOn(layer.parent);
}

/** How the overlay at `path` may be used. One that is already there still shows what it holds, and takes no more. */
export async function overlayUseOn<Use extends string>(
  session: Session,
  base: OpenLayer,
  path: string,
  asked: Use | 'read',
): Promise<Use | 'read'> {
  if (asked === 'read' || !isEncrypted(base)) return asked;
  const exists = await stat(path).then(
    ({ size }) => size > 0,
    () => false,
  );
  if (!exists || asked === 'replace') checkOverlayOn(base);
  const { probeAt } = await import('./probe.js');
  const format = await probeAt(session, { kind: 'file', path: resolve(path) }).catch(() => '');
  if (bridgedNamed(format)?.encrypted)
    throw misuse(
      `${printable(path)} is encrypted, so name it as the image, with --writable and no --overlay`,
    );
  session.log.warn(
    {},
    `${base.label} is encrypted and ${printable(path)} is not, so the disk is read-only. To write to it, ${COPY}`,
  );
  return 'read';
}
