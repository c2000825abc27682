// Sound names, replies and files that are no images.
import { STATE_HEAD, STATE_VERSION } from '../../../src/formats/qcow2/layout.js';
import { silentLog } from '../../../src/base/report.js';
import { VIEWS } from '../../../src/exports/views/table.js';
import { readRange } from '../../support/data.js';
import { MemoryDisk } from '../../support/memory-disk.js';
import { chunk, optionReply, pack, simpleReply } from '../../support/nbd.js';
import { go, metaContexts, option, request } from '../../support/nbd-client.js';
import { asJson } from '../naming.js';

function seed(name, share, target, files, more = {}) {
  const bytes = Object.entries(files).map(([file, content]) => [file, Buffer.from(content)]);
  return { name, share, target, files: Object.fromEntries(bytes), ...more };
}

const NAMES = [
  'sub/../disk 1.img',
  'file:///d/a%20b',
  'http://me:secret@a.test/d/disk.img?signature=1',
  's3://pail/d/disk',
  'nbd://a.test:10809/d/export',
  'nbds+unix:///export?socket=/d/socket&tls-hostname=a.test',
  'nbd:[::1]:10809:exportname=d/x',
  'rbd:pool/disk:id=me',
  asJson({ driver: 'qcow2', file: { driver: 'file', filename: 'disk', 'cache.direct': true } }),
  asJson({ file: { driver: 'nbd', export: 'd/x', server: { type: 'inet', host: 'a.test', port: 10809 } } }),
  asJson({ 'file.driver': 'http', 'file.url': 'http://a.test/d/x' }),
];

function nbd() {
  const [read, status] = [1, 2].map((number) => ({ cookie: pack([8, number]) }));
  const size = [8, 2 ** 20];
  const greeting = pack(Buffer.from('NBDMAGICIHAVEOPT'), [2, 3]);
  const ack = (option) => optionReply(option, 1);
  const refusal = (option, code) => optionReply(option, 2 ** 31 + code, Buffer.from('no'));
  const agreed = [ack(8), optionReply(10, 4, [4, 9], Buffer.from('base:allocation')), ack(10)];
  const blockSizes = optionReply(7, 3, [2, 3], [4, 1], [4, 4096], [4, 65_536]);
  const ready = [greeting, ...agreed, optionReply(7, 3, [2, 0], size, [2, 1]), blockSizes, ack(7)];
  const data = (offset, done) => chunk(read, 1, done, [8, offset], Buffer.alloc(32, 1));
  const simple = [simpleReply(read), Buffer.alloc(96, 1)];
  const extents = chunk(status, 5, true, [4, 9], [4, 4096], [4, 0], [4, 4096], [4, 3]);
  const failure = chunk(read, 2 ** 15 + 2, false, [4, 5], [2, 3], Buffer.from('bad'), [8, 32]);
  const offer = [optionReply(3, 2, [4, 4], Buffer.from('disk')), ack(3)];
  const talks = {
    structured: [...ready, data(64, false), chunk(read, 2, false, [8, 32], [4, 32]), extents, data(0, true)],
    failing: [...ready, data(0, false), failure, chunk(read, 0, true), extents],
    refusing: [greeting, ...agreed, refusal(7, 6), ...offer],
    simple: [greeting, refusal(8, 1), refusal(7, 1), size, [2, 1], ...simple],
    oldstyle: [Buffer.from('NBDMAGIC'), [8, 0x420281861253], size, [4, 1], Buffer.alloc(124), ...simple],
  };
  return Object.entries(talks).map(([kind, parts]) =>
    seed(
      `${kind} NBD replies`,
      kind === 'structured' ? 50 : 15,
      'nbd',
      { replies: pack(...parts) },
      { refused: /ing$/.test(kind) },
    ),
  );
}

function nbdClients() {
  const payload = Buffer.alloc(24, 7);
  const reads = [request(0, 1, 0, 9000), request(0, 2, 500, 100, 4), request(5, 3, 0, 4096)];
  const changes = [request(1, 4, 10, 24, 1), payload, request(6, 5, 0, 512, 2), request(4, 6, 512, 512)];
  const end = [request(3, 7, 0, 0), request(2, 8, 0, 0)];
  const structured = (name) => [[4, 3], option(8), metaContexts(10, name, 'base:allocation'), go(name)];
  const talks = {
    writing: [...structured(''), ...reads, ...changes, request(7, 9, 0, 9000, 8), ...end],
    'read-only': [...structured('sealed'), ...changes, ...reads, request(7, 9, 100, 9000), ...end],
    old: [
      [4, 1],
      option(3),
      metaContexts(9, '', 'base:'),
      option(5),
      option(1),
      ...reads,
      ...changes,
      ...end,
    ],
  };
  return Object.entries(talks).map(([kind, parts]) =>
    seed(`the requests of a ${kind} NBD client`, 15, 'nbdRequests', { requests: pack(...parts) }),
  );
}

/** The answers to asking for the first bytes, and then for bytes 16 to 47. */
function http() {
  const date = (second) => `Sat, 01 Jan 2000 00:00:0${second} GMT`;
  const part = (range, ...more) => ['206', `Content-Range: bytes ${range}/100`, ...more].join('\n');
  const moved = (location) => `302\nLocation: ${location}`;
  const [strong, weak] = ['ETag: "a"', `ETag: W/"a"\nLast-Modified: ${date(0)}`];
  const talks = {
    ranged: [
      part('0-0', strong, 'Content-Length: 1'),
      part('16-31', strong, 'Content-Length: 16', 'Content-Encoding: identity'),
      part('32-47', strong, 'Transfer-Encoding: chunked'),
    ],
    dated: [
      '429\nRetry-After: 5',
      part('0-0', weak, `Date: ${date(2)}`),
      `503\nDate: Saturday, 01-Jan-00 00:00:03 GMT\nRetry-After: Sat Jan  1 00:00:09 2000`,
      part('16-47', weak),
    ],
    redirected: [
      moved('https://b.test/x?sig=1&sv=2'),
      part('0-0', strong),
      '403',
      moved('//c.test/../y#z'),
      part('16-47', strong),
    ],
    empty: ['416\nContent-Range: bytes */0'],
    refusing: ['401\nWWW-Authenticate: Digest realm="a", Basic realm="b"'],
  };
  return Object.entries(talks).map(([kind, heads]) =>
    seed(
      `${kind} HTTP replies`,
      heads.length > 1 ? 25 : 4,
      'http',
      { heads: heads.join('\n\n') },
      { refused: kind === 'refusing' },
    ),
  );
}

/** A container as a hypervisor rewrites it, and what the view stores of that. */
async function view(name, at, change) {
  const [diskSize, uuid] = [1024, '00000000-0000-4000-8000-000000000001'];
  let stored;
  const store = { get: () => undefined, set: async (_, value) => void (stored = value) };
  const disk = new MemoryDisk(Buffer.alloc(diskSize));
  const show = await VIEWS[name].load();
  const [{ disk: file }] = show({ disk, name: `disk.${name}`, uuid, store, log: silentLog }).entries;
  const written = change(await readRange(file, at, name === 'vmdk' ? file.size : 512));
  await file.write(written, at);
  return seed(`the ${name} view`, 10, 'view', { stored, written }, { view: name, at, diskSize, uuid });
}

export async function others() {
  const inputs = [{ format: 'raw', files: ['a', 'b'] }, { files: ['c'] }];
  const stack = {
    inputs,
    morph: 'raid0',
    morphOptions: { raid_chunksize: '4096' },
    offset: 512,
    sizeLimit: 99_999,
  };
  const state = JSON.stringify({ size: 1, base: { for: 'a', content: 'b' }, inputs: stack });
  const head = STATE_HEAD.write(Buffer.alloc(STATE_HEAD.size), { version: STATE_VERSION });
  return [
    ...NAMES.map((name) => seed(`the name ${name}`, 10, 'name', { name }, { refused: true })),
    ...nbd(),
    ...nbdClients(),
    seed('pre-shared keys', 3, 'presharedKeys', {
      keys: `# two\nme:${'0a'.repeat(16)}\nyou:${'B1'.repeat(32)}\n`,
    }),
    ...http(),
    await view('vdi', 0, (header) => header.fill(7, 408, 424)),
    await view('vhd', 1024, (footer) => footer.fill(7, 64, 84)),
    await view('vmdk', 0, (text) => Buffer.from(`${text}ddb.comment = "changed"\n`)),
    seed("an overlay's state", 35, 'overlayState', { state }, { head }),
    seed('a profile', 30, 'profile', {
      profile: 'vdmount-profile 1\n# a boot\nfile 99999 disk\n0 16384\n32768 512\n',
    }),
    seed('the remote cache', 8, 'remoteCache', {}),
    seed('credentials', 12, 'credentials', {
      auth: 'me:secret\n[https://b.test:8443]\nAuthorization: Bearer a.b\n',
      headers: '# for all\nX-Key: one\n[http://a.test]\nCookie: a=b\n',
    }),
    seed('a .netrc', 6, 'netrc', {
      netrc:
        '# mine\nmachine a.test login me password "a \\"b"\nmacdef init\ncd pub\n\nmachine b.test password c\n',
    }),
    seed('manifests', 3, 'manifests', {
      manifest:
        'SHA256(disk 1.vmdk)= 0123abcd\nSHA1 (vm.ovf) = AB\n0123abcd  data/../100%25%0A.img\n\\01ab *a\\nb\n01ab\n',
    }),
    seed('AWS files', 12, 'awsFiles', {
      config:
        '[profile "a b"]\n[default]\nregion = here-1\ns3 =\n  addressing_style = virtual\n  endpoint_url = http://a.test:9\n',
      keys: '[default]\naws_access_key_id = one ; mine\naws_secret_access_key: two\n',
    }),
    seed('a configuration file', 12, 'configuration', {
      'mount.conf':
        'image = "a b.qcow2" # one\nmountpoint = mnt\nout = vdi\noverlay = top\noptions = uid=0,umask=077\n' +
        'allow-ref = ../bases\nremote-cache-size = 2G\nwriteback\n; done\n',
    }),
  ];
}
