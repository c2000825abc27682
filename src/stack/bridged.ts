// Formats that QEMU reads and writes for us.
import type { WritableDisk } from '../disk/disk.js';
import { unsupported } from '../disk/error.js';
import type { Image, Opener } from '../formats/format.js';
import type { Location } from '../sources/location.js';
import type { OpenLayer } from './layer.js';
import type { Session } from './session.js';

/** Reads `opener.file`, which is at `location`, with the QEMU driver that BRIDGED names. */
export async function openBridged(
  session: Session,
  driver: string,
  location: Location,
  opener: Opener,
): Promise<Image> {
  void [session, location, opener];
  throw unsupported(`vdmount cannot read ${driver} images`);
}

/** Opens an image for writing in place, in a format or at a location that we do not write ourselves. */
export async function openBridgedWritable(
  session: Session,
  name: string,
): Promise<OpenLayer & { disk: WritableDisk }> {
  void session;
  throw unsupported(`vdmount cannot write ${name}`);
}
