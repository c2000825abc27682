// Where the header says that the write log is. The extension counts only while its autoclear bit is set, so a
// program that opens the image for writing without knowing of the log voids it.
import { damaged, unsupported } from '../../../base/error.js';
import { SECTOR } from '../../../base/units.js';
import { AUTOCLEAR, EXTENSION, LIMITS, WRITE_LOG, WRITE_LOG_VERSION } from '../layout.js';
import { checkTable, extensionOf, withExtension, type Header } from './header.js';

export interface LogPlace {
  offset: number;
  length: number;
}

export function hasLog(header: Header): boolean {
  return (
    (header.autoclear & AUTOCLEAR.writeLog) !== 0n && extensionOf(header, EXTENSION.writeLog) !== undefined
  );
}

/** The header must have a log. */
export function logPlaceOf(header: Header): LogPlace {
  const { version, offset, length } = WRITE_LOG.read(extensionOf(header, EXTENSION.writeLog)!);
  if (version !== WRITE_LOG_VERSION)
    throw unsupported(`a newer vdmount left writes in this overlay (log version ${version})`);
  if (length <= SECTOR) throw damaged('the write log is too short');
  checkTable('the write log', offset, length, LIMITS.writeLogBytes, 1 << header.clusterBits);
  return { offset, length };
}

export function withLog(header: Header, place: LogPlace | undefined): Header {
  const data =
    place && WRITE_LOG.write(Buffer.alloc(WRITE_LOG.size), { version: WRITE_LOG_VERSION, ...place });
  return {
    ...withExtension(header, EXTENSION.writeLog, data),
    autoclear: place ? header.autoclear | AUTOCLEAR.writeLog : header.autoclear & ~AUTOCLEAR.writeLog,
  };
}
