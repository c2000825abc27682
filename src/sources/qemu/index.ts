// Locations that only QEMU opens.
import type { Disk } from '../../disk/disk.js';
import { describe, type QemuLocation } from '../location.js';
import { exportDisk } from '../nbd/disk.js';
import type { Link } from '../nbd/link.js';
import type { SourceContext } from '../source.js';
import { launchGraph } from './graph.js';
import { launch, type BlockNode, type Launch } from './launch.js';

const PASSWORD_ID = 'password';

/** As QEMU decodes a URL's parts: a percent sign that starts no escape stands for itself. */
const decoded = (text: string): string =>
  text.replace(/(%[\da-f]{2})+/gi, (escapes) => Buffer.from(escapes.replaceAll('%', ''), 'hex').toString());

/** For a URL with a password, a node without it: a command line is there for all to read. */
function withoutPassword(spec: string): { file: BlockNode; password: string } | undefined {
  const secret = { 'password-secret': PASSWORD_ID };
  const ftp = /^(ftps?):\/\/([^/:]*):([^/]*)@(.*)$/s.exec(spec);
  if (ftp) {
    const [, driver, user = '', password = '', rest] = ftp;
    const file = { driver, url: `${driver}://${rest}`, username: decoded(user), ...secret };
    return { file, password: decoded(password) };
  }
  const iscsi = /^(iscsi|iser):\/\/([^/%:]*)[%:]([^/]*)@([^/]+)\/([^/]+)\/(\d+)$/s.exec(spec);
  if (!iscsi) return undefined;
  const [, driver, user, password = '', portal, target = '', lun] = iscsi;
  const transport = driver === 'iser' ? 'iser' : 'tcp';
  return { file: { driver, transport, portal, target: decoded(target), lun, user, ...secret }, password };
}

/** How to have QEMU's `driver` open what is at a location, other than a graph. */
export function launchFor(spec: string, driver: string): Pick<Launch, 'target' | 'secret'> {
  const split = withoutPassword(spec);
  if (!split) return { target: { name: spec, driver } };
  const secret = { id: PASSWORD_ID, value: Buffer.from(split.password) };
  return { target: () => ({ driver, file: split.file }), secret };
}

/** The bytes at a location as they are, or what a graph yields. */
export function launchLocation(
  location: QemuLocation,
  how: Pick<Launch, 'writable' | 'writeThrough'>,
  context: SourceContext,
): Promise<Link> {
  const { spec } = location;
  const label = describe(location);
  if (spec.startsWith('json:')) return launchGraph(spec, { ...how, label }, context);
  return launch({ ...how, ...launchFor(spec, 'raw'), label }, context);
}

export async function openBridge(location: QemuLocation, context: SourceContext): Promise<Disk> {
  return exportDisk(await launchLocation(location, {}, context), describe(location), context.signal);
}
