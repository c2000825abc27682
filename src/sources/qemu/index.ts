// Locations that only QEMU opens.
import type { Disk } from '../../disk/disk.js';
import { describe, type QemuLocation } from '../location.js';
import { exportDisk } from '../nbd/disk.js';
import type { Link } from '../nbd/link.js';
import type { SourceContext } from '../source.js';
import { launchGraph } from './graph.js';
import { launch, type BlockNode, type Launch } from './launch.js';
import { decoded } from './secrets.js';

/** For a URL with a password, a node that has the password as an option, where it can be kept secret. */
function nodeWithLogin(spec: string): BlockNode | undefined {
  const ftp = /^(ftps?):\/\/[^/:]*:[^/]*@/.exec(spec);
  if (ftp) return { driver: ftp[1], url: spec };
  const iscsi = /^(iscsi|iser):\/\/([^/%:]*)[%:]([^/]*)@([^/]+)\/([^/]+)\/(\d+)(\?.*)?$/s.exec(spec);
  if (!iscsi) return undefined;
  const [, driver, user, password, portal, target = '', lun] = iscsi;
  const transport = driver === 'iser' ? 'iser' : 'tcp';
  return { driver, transport, portal, target: decoded(target), lun, user, password };
}

/** How to have QEMU's `driver` open what is at a location, other than a graph. */
export function launchFor(spec: string, driver: string): Pick<Launch, 'target'> {
  const file = nodeWithLogin(spec);
  return { target: file ? () => ({ driver, file }) : { name: spec, driver } };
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
