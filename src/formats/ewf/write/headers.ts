// The case data of a new E01, laid out as EnCase 6 does: twice in UTF-16, and once in ASCII for older readers.
import { deflateSync } from 'node:zlib';
import { version } from '../../../base/version.js';

/** By `-o` key: its tag, and the names under which a source may have it. */
export const CASE_FIELDS = {
  case_number: ['c', 'Case number', 'Case name'],
  evidence_number: ['n', 'Evidence number'],
  description: ['a', 'Description'],
  examiner: ['e', 'Examiner'],
  notes: ['t', 'Notes'],
  model: ['md', 'Device model', 'Model'],
  serial_number: ['sn', 'Device serial number', 'Serial number'],
} as const;

const WIDE_TAGS = ['a', 'c', 'n', 'e', 't', 'md', 'sn', 'av', 'ov', 'm', 'u', 'p', 'dc'];
const PLAIN_TAGS = ['c', 'n', 'a', 'e', 't', 'av', 'ov', 'm', 'u', 'p'];
/** EnCase's lists of sources and subjects, with nothing in them. */
const EMPTY_LISTS = [
  ...['srce', '0\t1', 'p\tn\tid\tev\ttb\tlo\tpo\tah\tgu\taq', '0\t0', '\t\t\t\t\t-1\t-1\t\t\t', ''],
  ...['sub', '0\t1', 'p\tn\tid\tnu\tco\tgu', '0\t0', '\t\t\t\t1\t', ''],
];
const ESCAPES: Record<string, string> = { '\n': '\x01', '\r': '\x02', '\t': '\x03' };

/** A tab or a line's end would start another field. */
const escaped = (value = ''): string => value.replace(/\p{Cc}/gu, (control) => ESCAPES[control] ?? ' ');

const inSeconds = (date: Date): string => String(Math.floor(date.getTime() / 1000));

const inLocalTime = (date: Date): string =>
  [
    date.getFullYear(),
    date.getMonth() + 1,
    date.getDate(),
    date.getHours(),
    date.getMinutes(),
    date.getSeconds(),
  ].join(' ');

/** The sections' types and contents. An option takes the place of the source's field, even an empty one. */
export function headerSections(
  options: Record<string, string>,
  caseData: Record<string, string>,
): [type: string, body: Buffer][] {
  const values: Record<string, string | undefined> = { av: `vdmount ${version()}`, ov: 'Linux', p: '0' };
  for (const [key, [tag, ...names]] of Object.entries(CASE_FIELDS))
    values[tag] = options[key] ?? names.map((name) => caseData[name]).find(Boolean);
  const now = new Date();
  const recorded = new Date(caseData.Acquired ?? now);
  const acquired = recorded.getTime() > 0 ? recorded : now;

  function rows(tags: string[], timeOf: (date: Date) => string): string[] {
    const all: typeof values = { ...values, m: timeOf(acquired), u: timeOf(now) };
    return ['main', tags.join('\t'), tags.map((tag) => escaped(all[tag])).join('\t'), ''];
  }
  const wide = ['\ufeff3', ...rows(WIDE_TAGS, inSeconds), ...EMPTY_LISTS, ''].join('\n');
  const plain = ['1', ...rows(PLAIN_TAGS, inLocalTime), ''].join('\r\n').replace(/\P{ASCII}/gu, '?');
  const header2 = deflateSync(Buffer.from(wide, 'utf16le'));
  return [
    ['header2', header2],
    ['header2', header2],
    ['header', deflateSync(plain)],
  ];
}
