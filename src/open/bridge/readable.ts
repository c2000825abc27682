// Formats that QEMU reads for us. It is fed our own disks, and opens no file: the policy stays with us.
import { concat, fromBytes, slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { damaged } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { SECTOR } from '../../base/units.js';
import type { Image, Layer, Opener } from '../../formats/format.js';
import { formatNamed } from '../../formats/table.js';
import type { ImageOptions } from '../../options/image.js';
import { readHeader, type Header } from '../../sources/qemu/header.js';
import { KEY_ID, keyOptions, launchWithKey } from '../../sources/qemu/key.js';
import type { Launch } from '../../sources/qemu/launch.js';
import { layered } from '../../sources/qemu/layered.js';
import { doubtAboutKey } from '../../sources/qemu/old-cipher.js';
import { exportDisk } from '../../sources/nbd/disk.js';
import type { Link } from '../../sources/nbd/link.js';
import { gap } from '../../volumes/gap.js';
import { driverOf } from '../format-names.js';
import type { Session } from '../session.js';

/** The drivers that tell what an image does not hold. */
const SPARSE = ['qcow', 'qcow2', 'qed'];
/** The drivers that take whatever lies past the end of their file for zeros. */
const TRUSTING = ['qcow', 'qcow2', 'bochs'];
const ENDLESS = 2 ** 52;
const CIPHERS = { aes: 'AES-CBC', luks: 'LUKS' };

/** The file with its header fixed, so that a server cannot show QEMU another than it showed us. */
async function pinHeader(file: Disk): Promise<Disk> {
  const head = await readBytes(file, 0, Math.min(SECTOR, file.size), 'the header');
  return concat([fromBytes(head), slice(file, head.length, file.size - head.length)]);
}

/** The file as if it went on, so that QEMU asks for what is missing from it, and is told. */
function withUnboundedSize(file: Disk): Disk {
  return concat([
    file,
    gap(ENDLESS - file.size, 'data lies past the end of the file, which may be truncated'),
  ]);
}

/** Whether QEMU, left to follow the header, would find what we found. */
function qemuFindsSameParent(options: ImageOptions, parent: Layer, { backing }: Header): boolean {
  const native = formatNamed(parent.format);
  // QEMU's probe takes a fixed VHD for a raw disk.
  const misprobed = !backing?.format && parent.format === 'vhd' && parent.variant === 'fixed';
  return !parent.qemuIncompatible && !misprobed && !options.parent?.length && !(native && !native.qemu);
}

/** Reads `opener.file` in a format that BRIDGED names. */
export async function openBridged(
  session: Session,
  format: string,
  opener: Opener,
  options: ImageOptions,
): Promise<Image> {
  const { label } = opener;
  const driver = driverOf(format)!;
  const file = await pinHeader(opener.file);
  const header = await readHeader(file, driver);
  const { backing, cipher, dataFile } = header;
  if (dataFile === '') throw damaged('it needs a data file, but names none');
  const data = dataFile && (await opener.sibling(dataFile));
  const parent = backing && (await opener.parent({ names: [backing.name], format: backing.format }));

  const target: Launch['target'] = (feed) => ({
    driver,
    file: feed(TRUSTING.includes(driver) ? withUnboundedSize(file) : file),
    backing: null,
    ...(data && { 'data-file': feed(withUnboundedSize(data)) }),
    ...keyOptions(driver, header),
  });
  const how = { target, label, holes: SPARSE.includes(driver) };
  const doubt =
    cipher === 'aes' ? (link: Link) => doubtAboutKey(exportDisk(link, label), driver, label) : undefined;
  const own = session.own(exportDisk(await launchWithKey(how, cipher && KEY_ID, session, doubt), label));
  return {
    disk: parent ? layered(own, parent.disk, label) : own,
    parent,
    backing,
    facts: [['Read by', 'QEMU'], ...(cipher ? [['Encryption', CIPHERS[cipher]] as [string, string]] : [])],
    qemuIncompatible:
      cipher !== undefined || (parent !== undefined && !qemuFindsSameParent(options, parent, header)),
  };
}
