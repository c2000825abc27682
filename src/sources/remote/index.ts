import { allData, type Disk } from '../../disk/disk.js';
import type { HttpLocation, NbdLocation, S3Location } from '../location.js';
import type { SourceContext } from '../source.js';
import type { RemoteObject } from './object.js';

export async function openRemote(
  _location: HttpLocation | S3Location | NbdLocation,
  context: SourceContext,
  connect: () => Promise<RemoteObject>,
): Promise<Disk> {
  const object = await connect();
  return {
    size: object.size,
    read: (into, offset) => object.fetch(into, offset, context.signal),
    extents: allData,
    close: () => object.close(),
  };
}
