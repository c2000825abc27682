import { hasMagic, type Sample } from '../../disk/sample.js';
import { END, LOCAL_HEADER, SIGNATURE } from '../../wrappers/zip/layout.js';

export const VOLUME_NAME = /\.aff?4$/i;
const FIRST_SEGMENT = /^(container\.description$|information\.turtle$|aff4(%3A|:))/;

/** Only the zip's own records count: it may as well hold an AFF4 volume as one of its files. */
export function probeAff4({ head, tail, name }: Sample): boolean {
  if (!hasMagic(head, SIGNATURE.local)) return false;
  const first = head.toString(
    'latin1',
    LOCAL_HEADER.size,
    LOCAL_HEADER.size + LOCAL_HEADER.read(head).nameLength,
  );
  const end = tail.lastIndexOf(SIGNATURE.end);
  return (
    FIRST_SEGMENT.test(first) ||
    (end >= 0 && hasMagic(tail, 'aff4://', end + END.size)) ||
    VOLUME_NAME.test(name)
  );
}
