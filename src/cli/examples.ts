/** For the help and the manual page. */
export const EXAMPLES: [line: string, meaning: string][] = [
  ['vdmount evidence.E01 mnt', 'Show evidence as mnt/evidence.dd, read-only.'],
  [
    'vdmount --out vdi --overlay changes.qcow2 https://archive.example/win98.raw mnt',
    'Boot a remote disk in VirtualBox from mnt/win98.vdi. Writes go to changes.qcow2.',
  ],
  ['vdmount unmount mnt', 'Unmount, and wait until everything is written.'],
  [
    'sudo vdmount system install',
    'After an install with npm, add the systemd units, mount -t vdmount, the manual page and completions.',
  ],
];
