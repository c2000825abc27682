import fs from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { requestOf, withConfig } from '../../src/cli/mount-request.js';
import { luks } from '../bridge/images.js';
import { expectBytes } from '../support/data.js';
import { attempt, CLI, vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { AWKWARD, BYTES, printed, setUp } from './harness.js';

async function parse(at, text, typed = {}) {
  fs.writeFileSync(at('m.conf'), text);
  const { names, options } = await withConfig([], { ...typed, config: at('m.conf') });
  return requestOf(names, options);
}

const PLAIN =
  'image = a é.raw\nmountpoint = mnt\nout = vdi\nwriteback = yes\noverlay = o.qcow2\nretry-for = 5m\n';

test.each([
  ['plain', PLAIN],
  ['a BOM and CRLF', `\ufeff${PLAIN.replaceAll('\n', '\r\n')}`],
  ['UTF-16', Buffer.from(`\ufeff${PLAIN}`, 'utf16le')],
  ['stray spaces', PLAIN.replaceAll(' = ', '\t=\u00a0 ').replaceAll('\n', ' \n\n  ')],
  ['quotes', PLAIN.replace(/= (.*)/g, '= "$1" # why')],
  ['curled quotes', PLAIN.replace(/= (.*)/g, '=“$1”')],
  ['a choice in capitals', PLAIN.replace('vdi', 'VDI')],
  ['comments', `# one\n; two\n${PLAIN.replaceAll('\n', ' # three\n')}partitions = no`],
  [
    'other spellings of keys',
    PLAIN.replace('retry-for', 'RETRY_FOR').replace('writeback = yes', '--writeback'),
  ],
])('a file with %s', async (_, text) => {
  const at = scratch();
  expect(await parse(at, text)).toEqual({
    image: at('a é.raw'),
    mountpoint: at('mnt'),
    options: { out: 'vdi', writeback: true, overlay: at('o.qcow2'), retryFor: 300 },
  });
});

test.each([
  ['outt = vdi', 'unknown key "outt"'],
  ['foreground', 'unknown key'],
  ['out = vmdk', 'out is given twice'],
  ['image = b.raw', 'image is given twice'],
  ['transport = tcp', 'transport cannot be "tcp": allowed choices are'],
  ['remote-cache-size = big', 'remote-cache-size cannot be "big"'],
  ['name =', 'name needs a value'],
  ['name = "open', 'the closing quote is missing'],
  ['name = case #3', 'quote a value'],
  ['partitions = maybe', 'partitions takes yes or no'],
  ['ephemeral', 'choose one of'],
  ['options = alow_other', 'unknown mount option'],
  ['out vdi', 'expected KEY = VALUE'],
  [Buffer.from('name = é', 'latin1'), 'this is not UTF-8'],
])('the line %s is refused by file and number', async (line, message) => {
  const at = scratch();
  const text = Buffer.concat([Buffer.from(PLAIN), Buffer.from(line)]);
  await expect(parse(at, text)).rejects.toThrow(`${at('m.conf')}:7: ${message}`);
});

test.each([
  ['audit = a.jsonl ; my trail', /:7: ";" starts no comment here/],
  ['audit = ~/a.jsonl', /:7: "~" is not expanded/],
  ['audit = "$HOME/a.jsonl"', /:7: "\$HOME" is not expanded/],
  ['audit = "a ; b"\nlog-file = ./~/log\nname = ~', /^$/],
])('the warning about %j', async (line, warning) => {
  const stderr = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  onTestFinished(() => stderr.mockRestore());
  await parse(scratch(), PLAIN + line);
  expect(stderr.mock.calls.join('')).toMatch(warning);
});

test('lists add up, URLs stay, and the command line wins', async () => {
  const at = scratch();
  const text =
    'in = raw\nimage = a\nimage = nbd://host/b\nmountpoint = m\nout = vdi\nallow-ref = x\nallow-ref = /y\noptions = uid=1,gid=2';
  expect(await parse(at, text, { out: 'vhd' })).toMatchObject({
    image: { inputs: [{ format: 'raw', files: [at('a'), 'nbd://host/b'] }] },
    options: { out: 'vhd', allowRef: [at('x'), '/y'], mountOptions: ['uid=1', 'gid=2'] },
  });
  await expect(parse(at, 'image = a')).rejects.toThrow('"mountpoint = ..." is missing');
  await expect(parse(at, 'insecure\nca-file = a')).rejects.toThrow(':2: choose one of insecure and ca-file');
});

test('awkward paths stay text, and a key comes from a credential or from stdin', async () => {
  const at = setUp();
  fs.mkdirSync(at('credentials'));
  fs.writeFileSync(at('credentials/key'), 'sesame');
  await luks(at, BYTES, 'disk.luks', 'sesame');
  fs.renameSync(at('disk.luks'), at(`${AWKWARD}.luks`));
  fs.writeFileSync(at('m.conf'), `image = ${AWKWARD}.luks\nmountpoint = "${AWKWARD}"\n`);
  const env = { CREDENTIALS_DIRECTORY: at('credentials') };
  const piped = ['-c', 'echo sesame | "$@" --key-file /dev/stdin', 'sh', process.execPath, CLI];
  for (const mount of [(args) => vdmount(args, { env }), (args) => attempt('sh', [...piped, ...args])]) {
    expect(await mount(['--config', at('m.conf')])).toEqual(printed(''));
    expectBytes(fs.readFileSync(at(AWKWARD, `${AWKWARD}.dd`)), BYTES);
    expect(await vdmount(['unmount', at(AWKWARD)])).toEqual(printed(''));
  }
});
