// `json:` block graphs. QEMU opens what the user has spelled out, and nothing that an image in it names.
import type { Disk } from '../../disk/disk.js';
import { misuse, VdmountError } from '../../base/error.js';
import { checkWriteBit } from '../file/write-bit.js';
import { parseName } from '../json-name.js';
import { exportDisk } from '../nbd/disk.js';
import type { Link } from '../nbd/link.js';
import { redact } from '../location.js';
import type { SourceContext } from '../source.js';
import { readHeader } from './header.js';
import { launchWithKey } from './key.js';
import type { BlockNode, Launch } from './launch.js';
import { isNode } from './secrets.js';

/** The drivers that open further files. A node without a driver is probed, and may be any of them. */
const FOLLOWERS = [undefined, 'qcow', 'qcow2', 'qed', 'vmdk'];

/** A copy in which dotted keys have become nested ones, and lists have become numbered keys. */
function nested(value: BlockNode, into: BlockNode = Object.create(null)): BlockNode {
  for (const [path, inner] of Object.entries(value)) {
    const keys = path.split('.');
    const last = isNode(inner) ? undefined : keys.pop()!;
    const holder = keys.reduce((node, key) => {
      const child = (node[key] ??= Object.create(null));
      if (!isNode(child)) throw misuse('a key of the json: name has two values');
      return child;
    }, into);
    if (last === undefined) nested(inner as BlockNode, holder);
    else holder[last] = inner;
  }
  return into;
}

/** The name of the one secret that the graph refers to. The user's key becomes its value. */
function secretOf(graph: BlockNode): string | undefined {
  const ids = new Set(
    [...JSON.stringify(graph).matchAll(/-secret":"([A-Za-z][\w.-]*)"/g)].map(([, id]) => id),
  );
  if (ids.size > 1) throw misuse('a json: name may refer to one secret only');
  return [...ids][0];
}

/** QEMU would show a URL's query on its command line, so we read such files for it. */
async function openSigned(node: BlockNode, context: SourceContext): Promise<[BlockNode, Disk][]> {
  const { location } = parseName(`json:${JSON.stringify(node)}`);
  if (node.url && location.kind === 'http' && location.url.includes('?')) {
    const [{ openRemote }, { connectHttp }] = [
      await import('../remote/index.js'),
      await import('../http/index.js'),
    ];
    const disk = await openRemote(location, context, (alive) => connectHttp(location, context, alive));
    context.defer(() => disk.close());
    return [[node, disk]];
  }
  const found: [BlockNode, Disk][] = [];
  for (const child of Object.values(node).filter(isNode)) found.push(...(await openSigned(child, context)));
  return found;
}

async function launchNode(
  node: BlockNode,
  how: Omit<Launch, 'target'>,
  context: SourceContext,
): Promise<Link> {
  const signed = new Map(await openSigned(node, context));
  const target: Launch['target'] = (feed) =>
    JSON.parse(JSON.stringify(node, (_, value) => (signed.has(value) ? feed(signed.get(value)!) : value)));
  return launchWithKey({ ...how, target }, secretOf(node), context);
}

/** Refuses a node whose image names a file that the node does not give, and bars its parent for good. */
async function forbidImplicitFiles(
  node: BlockNode,
  open: (node: BlockNode) => Promise<Disk>,
  role = '',
): Promise<void> {
  const driver = node.driver as string | undefined;
  const isFormat = driver ? FOLLOWERS.includes(driver) : role !== 'file' && role !== 'data-file';
  if (isFormat && node.filename) {
    node.file = { filename: node.filename };
    delete node.filename;
  }
  for (const [key, child] of Object.entries(node))
    if (isNode(child)) await forbidImplicitFiles(child, open, key);
  if (!FOLLOWERS.includes(driver) || !isNode(node.file)) return;
  const file = await open({ driver: 'raw', file: node.file });
  const { backing, dataFile, extents } = await readHeader(file, driver).finally(() => file.close());
  const refuse = (name: string, remedy: string): VdmountError =>
    new VdmountError(
      'EPERM',
      `refused to open ${redact(name)}, which an image in the graph names: ${remedy}`,
    );
  if (extents?.[0]) throw refuse(extents[0].name, 'name a VMDK with extents by its location, not by a graph');
  if (dataFile && !node['data-file']) throw refuse(dataFile, 'give it in the graph, as "data-file"');
  // Given anything less than a file name for the parent, QEMU takes the one in the image.
  const given = node.backing as { file?: { filename?: string } } | null | undefined;
  if (backing && given !== null && !given?.file?.filename) {
    throw refuse(backing.name, 'give "backing" in the graph, with a "file.filename" or as null');
  }
  node.backing ??= null;
}

/** QEMU writes every file of a graph but the parents. */
function checkWriteBits(node: BlockNode): void {
  if (typeof node.filename === 'string') checkWriteBit(node.filename);
  for (const [key, child] of Object.entries(node))
    if (isNode(child) && key !== 'backing') checkWriteBits(child);
}

export async function launchGraph(
  spec: string,
  how: Omit<Launch, 'target'>,
  context: SourceContext,
): Promise<Link> {
  const { label } = how;
  const graph = nested(JSON.parse(spec.slice('json:'.length)) as BlockNode);
  if (how.writable) checkWriteBits(graph);
  await forbidImplicitFiles(graph, async (node) =>
    exportDisk(await launchNode(node, { label }, context), label, context.signal),
  );
  return launchNode(graph, how, context);
}
