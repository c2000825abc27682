import { unsupported } from '../../disk/error.js';
import type { QemuLocation } from '../location.js';
import type { SourceContext } from '../source.js';
import type { Disk } from '../../disk/disk.js';

export async function openBridge(location: QemuLocation, context: SourceContext): Promise<Disk> {
  void context;
  throw unsupported(`vdmount cannot open ${location.kind} locations`);
}
