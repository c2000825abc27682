// What dpkg and apt are told about the package.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { gzipped, put } from './files.js';

/** dpkg-shlibdeps adds the libraries that are linked. Programs, and libraries loaded with dlopen, are listed here. */
const RELATIONS = {
  Depends: ['fuse3', 'mount'],
  Recommends: ['qemu-utils', 'qemu-block-extra', 'ca-certificates', '7zip', 'liblzfse1', 'libargon2-1'],
};

const DESCRIPTION = `mount a disk image as a virtual VDI, VMDK, VHD or raw file
 vdmount shows a disk image as the file that a hypervisor or forensic tool
 wants. It translates on the fly through FUSE, so nothing is copied. The image
 may be a local file, or lie on an HTTP, S3 or NBD server. Writes go to a qcow2
 overlay. It also takes xmount's command line.
 .
 The package holds its own Node.js, which no other program sees.`;

const {
  DEBFULLNAME = 'The vdmount authors',
  DEBEMAIL = 'authors@vdmount.invalid',
  SOURCE_DATE_EPOCH,
} = process.env;
const MAINTAINER = `${DEBFULLNAME} <${DEBEMAIL}>`;

function changelog(version) {
  const date = new Date(SOURCE_DATE_EPOCH ? SOURCE_DATE_EPOCH * 1000 : Date.now());
  return `vdmount (${version}) unstable; urgency=medium

  * Build of version ${version}.

 -- ${MAINTAINER}  ${date.toUTCString().replace('GMT', '+0000')}
`;
}

function linkedLibraries(work, binaries) {
  put(join(work, 'debian/control'), 'Source: vdmount\n\nPackage: vdmount\nArchitecture: any\n');
  const args = ['-O', '--warnings=0', ...binaries];
  return execFileSync('dpkg-shlibdeps', args, { cwd: work, encoding: 'utf8' }).trim().replace(/^.*?=/, '');
}

/** Adds DEBIAN/ and the changelog to the files in `root`, which is `work`/debian/vdmount. */
export function writeControl(work, root, { version, architecture }) {
  const changelogName = version.includes('-') ? 'changelog.Debian.gz' : 'changelog.gz';
  put(join(root, 'usr/share/doc/vdmount', changelogName), gzipped(changelog(version)));
  const files = fs
    .readdirSync(root, { recursive: true })
    .filter((name) => fs.lstatSync(join(root, name)).isFile())
    .sort()
    .map((name) => ({ name, bytes: fs.readFileSync(join(root, name)) }));
  const isConffile = ({ name }) => name.startsWith('etc/');
  const lines = (chosen, line) => chosen.map((file) => `${line(file)}\n`).join('');
  const md5 = (bytes) => createHash('md5').update(bytes).digest('hex');

  put(
    join(root, 'DEBIAN/conffiles'),
    lines(files.filter(isConffile), ({ name }) => `/${name}`),
  );
  put(
    join(root, 'DEBIAN/md5sums'),
    lines(
      files.filter((file) => !isConffile(file)),
      ({ name, bytes }) => `${md5(bytes)}  ${name}`,
    ),
  );
  for (const script of ['postinst', 'postrm'])
    put(join(root, 'DEBIAN', script), fs.readFileSync(join(import.meta.dirname, 'debian', script)), 0o755);

  const binaries = files.filter(({ bytes }) => bytes.toString('latin1', 0, 4) === '\x7fELF');
  const libraries = linkedLibraries(
    work,
    binaries.map(({ name }) => join(root, name)),
  );
  const fields = {
    Package: 'vdmount',
    Version: version,
    Architecture: architecture,
    Maintainer: MAINTAINER,
    'Installed-Size': files.reduce((sum, { bytes }) => sum + Math.ceil(bytes.length / 1024), 0),
    Depends: [libraries, ...RELATIONS.Depends].join(', '),
    Recommends: RELATIONS.Recommends.join(', '),
    Section: 'admin',
    Priority: 'optional',
    Description: DESCRIPTION,
  };
  put(
    join(root, 'DEBIAN/control'),
    lines(Object.entries(fields), ([name, value]) => `${name}: ${value}`),
  );
}
