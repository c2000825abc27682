// Who can reach a server.
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { silentLog } from '../../src/base/report.js';
import { serverRequest } from '../../src/daemon/request/server.js';
import { openImage } from '../../src/index.js';
import { expectBytes, expectImage } from '../support/data.js';
import { go, greeted, option } from '../support/nbd-client.js';
import { attempt, CLI, qemuImg, run } from '../support/run.js';
import { BYTES, copyOf, served, setUp } from './support.js';

test("a socket is its owner's alone, and replaces only one whose server is gone", async () => {
  const at = setUp();
  const serve = (name) => served(at('disk.raw'), { socket: at(name) });
  await run('python3', [
    '-c',
    'import socket, sys; socket.socket(socket.AF_UNIX).bind(sys.argv[1])',
    at('s'),
  ]);
  fs.symlinkSync('absent', at('link'));
  const first = await serve('s');
  expect(fs.statSync(at('s')).mode & 0o777).toBe(0o600);
  await expect(serve('s')).rejects.toThrow('a server is listening');
  for (const name of ['disk.raw', 'link']) await expect(serve(name)).rejects.toThrow('is no socket');
  await expect(serve('x'.repeat(108))).rejects.toThrow('at most 107 bytes');
  await expect(serve('absent/s')).rejects.toThrow(/absent: no such file/);

  fs.rmSync(at('s'));
  const other = createServer().listen(at('s'));
  onTestFinished(() => void other.close());
  await once(other, 'listening');
  await first.stop();
  expect(fs.readdirSync(at()).sort()).toEqual(['disk.raw', 'link', 's']);
});

test('an address other than loopback needs TLS or --insecure, also from systemd', async () => {
  const at = setUp();
  fs.writeFileSync(at('keys'), `me:${'ab'.repeat(32)}\n`);
  const script = `
    v() { "$0" "$CLI" "$@"; }
    activated() {
      python3 -c 'import os, socket, sys
s = socket.create_server(("0.0.0.0", 0)) if sys.argv[1] == "tcp" else socket.socket(socket.AF_UNIX)
if sys.argv[1] != "tcp": s.bind(sys.argv[1]); os.chmod(sys.argv[1], 0o666); s.listen()
os.dup2(s.fileno(), 3); os.set_inheritable(3, True)
os.execve(sys.argv[2], sys.argv[2:], dict(os.environ, LISTEN_FDS="1", LISTEN_PID=str(os.getpid())))' "$1" "$0" "$CLI" serve disk.raw
    }
    v serve --listen 0.0.0.0:0 disk.raw; echo $?
    activated tcp; echo $?; activated open; echo $?
    for flag in --insecure --tls-psk=keys; do uri=$(v serve $flag --listen 0.0.0.0:0 disk.raw); echo $uri; v unmount $uri; done`;
  // The namespace has no interface that is up.
  const { stdout, stderr } = await attempt('unshare', ['--net', 'sh', '-c', script, process.execPath], {
    cwd: at(),
    env: { CLI },
  });
  expect(stdout).toMatch(/^2\n2\n2\nnbd:\/\/0.0.0.0:\d+\/\nnbds:\/\/0.0.0.0:\d+\/\n$/);
  expect(stderr).toMatch(
    /^(vdmount: other machines can reach 0.0.0.0; .*\n){2}vdmount: every user can reach open.*\n$/,
  );
});

test('--insecure leaves the checks of a source on', () => {
  const { options } = serverRequest([{ files: ['a'] }], { listen: '127.0.0.1:0', insecure: true });
  expect(options).not.toHaveProperty('insecure');
});

test('with a pre-shared key, only its holders learn anything', async () => {
  const at = setUp();
  fs.mkdirSync(at('good'));
  const [good, bad] = [at('good/keys.psk'), at('bad.psk')];
  for (const file of [good, bad]) await run('psktool', ['-u', 'me', '-p', file]);
  const { uri } = await served(at('disk.raw'), { socket: at('s'), tlsPsk: good, ephemeral: true });
  const withKey = (file, user = 'me') => `${uri.replace('//', `//${user}@`)}&tls-psk-file=${file}`;
  await run('nbdcopy', [at('disk.raw'), withKey(good)]);
  expectBytes(await copyOf(withKey(good)), BYTES);
  await qemuImg(
    ...['info', '--object', `tls-creds-psk,id=t,endpoint=client,username=me,dir=${at('good')}`],
    ...['--image-opts', `driver=nbd,path=${at('s')},tls-creds=t`],
  );
  await expectImage(uri, BYTES, { nbdPsk: good });
  for (const stranger of [withKey(bad), uri]) expect((await attempt('nbdinfo', [stranger])).code).toBe(1);
  for (const options of [{ nbdPsk: bad }, { insecure: true }])
    await expect(openImage(uri, options)).rejects.toThrow('--nbd-psk');

  const plain = await greeted(at('s'));
  for (const each of [option(3), go(), go('other'), option(8)])
    expect(await plain.ask(each)).toBe(2 ** 31 + 5);
  plain.send(option(5), go());
  await expect(plain.read(1)).rejects.toThrow('hung up');
  const old = await greeted(at('s'));
  old.send(option(1));
  await expect(old.read(1)).rejects.toThrow('hung up');

  fs.writeFileSync(bad, 'me:1234\n');
  await expect(served(at('disk.raw'), { socket: at('t'), tlsPsk: bad })).rejects.toThrow(
    'bad.psk:1: expected',
  );
});

/** A folder in QEMU's layout, with an authority of its own. */
async function authority(folder) {
  fs.mkdirSync(folder);
  const make = (name, ...more) =>
    run(
      'openssl',
      [
        ...[
          'req',
          '-x509',
          '-newkey',
          'ec',
          '-pkeyopt',
          'ec_paramgen_curve:prime256v1',
          '-nodes',
          '-days',
          2,
        ],
        ...['-subj', `/CN=${name}`, '-keyout', `${name}-key.pem`, '-out', `${name}-cert.pem`, ...more],
      ],
      { cwd: folder },
    );
  await make('ca');
  const signed = ['-CA', 'ca-cert.pem', '-CAkey', 'ca-key.pem', '-addext', 'basicConstraints=CA:FALSE'];
  for (const end of ['server', 'client'])
    await make(end, ...signed, '-addext', 'subjectAltName=IP:127.0.0.1');
  return folder;
}

test('with certificates, only a client of the same authority gets in', async () => {
  const at = setUp();
  const [ours, theirs] = [await authority(at('ours')), await authority(at('theirs'))];
  fs.copyFileSync(at('ours/ca-cert.pem'), at('theirs/ca-cert.pem'));
  fs.cpSync(at('ours/ca-cert.pem'), at('none/ca-cert.pem'));
  const opened = [];
  const log = { ...silentLog, info: ({ event }) => event === 'connect' && opened.push(event) };
  const { uri } = await served(at('disk.raw'), { listen: '127.0.0.1:0', tlsCertificates: ours }, log);
  for (const folder of [theirs, at('none')])
    expect((await attempt('nbdinfo', [`${uri}?tls-certificates=${folder}`])).code).toBe(1);
  for (const options of [{ nbdCertificates: theirs }, { caFile: at('ours/ca-cert.pem') }])
    await expect(openImage(uri, options)).rejects.toThrow('--nbd-certificates');
  // A server that only an image names is not shown the certificate.
  await qemuImg('create', '-u', '-f', 'qcow2', '-F', 'raw', '-b', uri, at('named.qcow2'), '4M');
  await expect(openImage(at('named.qcow2'), { nbdCertificates: ours })).rejects.toThrow();
  expect(opened).toEqual([]);

  expectBytes(await copyOf(`${uri}?tls-certificates=${ours}`), BYTES);
  await expectImage(uri, BYTES, { nbdCertificates: ours });
  await qemuImg(
    ...['info', '--object', `tls-creds-x509,id=t,endpoint=client,dir=${ours}`],
    ...['--image-opts', `driver=nbd,host=127.0.0.1,port=${new URL(uri).port},tls-creds=t`],
  );

  fs.writeFileSync(at('ours/template'), 'crl_next_update = 2\ncrl_number = 1\n');
  const revoke =
    '--generate-crl --load-ca-privkey ca-key.pem --load-ca-certificate ca-cert.pem --template template';
  await run('certtool', `${revoke} --load-certificate client-cert.pem --outfile ca-crl.pem`.split(' '), {
    cwd: ours,
  });
  const later = await served(at('disk.raw'), { listen: '127.0.0.1:0', tlsCertificates: ours });
  fs.rmSync(at('ours/ca-crl.pem'));
  expect((await attempt('nbdinfo', [`${later.uri}?tls-certificates=${ours}`])).code).toBe(1);

  fs.writeFileSync(at('ours/ca-cert.pem'), '');
  await expect(served(at('disk.raw'), { socket: at('s'), tlsCertificates: ours })).rejects.toThrow('PEM');
});
