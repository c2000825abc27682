// The systemd units and mount(8)'s helpers. `launcher` is the command line that runs this vdmount.
import { pasteable } from '../../base/text.js';

/** systemd would expand `%` everywhere, and `$` in arguments. */
function unitWord(text: string): string {
  return JSON.stringify(text).replaceAll('%', '%%').replaceAll('$', '$$$$');
}

/** systemd refuses a program whose path holds a quote or a backslash, and takes `$` there as it is. */
function unitCommand(launcher: string[]): string {
  return [...(/["'\\$]/.test(launcher[0]!) ? ['/usr/bin/env'] : []), ...launcher].map(unitWord).join(' ');
}

export function helperScript(launcher: string[], name: string): string {
  return `#!/bin/sh\nexec ${launcher.map(pasteable).join(' ')} system ${name} "$@"\n`;
}

const CREDENTIALS = ['key', 'http-auth', 'http-headers', 'aws-credentials', 'aws-config'];

/** How the units of the two commands differ. */
const KINDS = {
  mount: {
    description: 'Disk image mount %i',
    after: ' modprobe@fuse.service',
    credentials: CREDENTIALS,
    confinement: `# Whatever gives the service a mount namespace (ProtectSystem=, PrivateTmp= and the like) hides the mount.
CapabilityBoundingSet=CAP_SYS_ADMIN CAP_DAC_OVERRIDE CAP_DAC_READ_SEARCH CAP_FOWNER
SystemCallFilter=@system-service @mount`,
    forUser:
      '\n# No hardening: every such setting either hides the mount or disarms the setuid fusermount3.\n',
  },
  serve: {
    description: 'NBD server %i',
    after: '',
    credentials: [...CREDENTIALS, 'tls-psk'],
    confinement: `ProtectSystem=full
CapabilityBoundingSet=CAP_DAC_OVERRIDE CAP_DAC_READ_SEARCH CAP_FOWNER
SystemCallFilter=@system-service`,
    forUser: 'NoNewPrivileges=yes\n',
  },
};

type Kind = (typeof KINDS)[keyof typeof KINDS];

const systemOrder = ({ after }: Kind): string => `Wants=network-online.target
After=network-online.target remote-fs.target${after}
`;

const systemSettings = ({ credentials, confinement }: Kind): string => `
# Each is optional, and is looked for in /etc/credstore/.
${credentials.map((name) => `LoadCredential=${name}:vdmount.%i.${name}`).join('\n')}

${confinement}
NoNewPrivileges=yes
LockPersonality=yes
RestrictAddressFamilies=AF_UNIX AF_INET AF_INET6 AF_NETLINK
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
SystemCallArchitectures=native
SystemCallErrorNumber=EPERM
`;

/** The same for the system and for a user. */
export const SOCKET_UNIT = `[Unit]
Description=Socket of the NBD server %i
Documentation=man:vdmount(1)

[Socket]
ListenStream=%t/vdmount-nbd/%i.sock
# To hand it to a hypervisor's user, add SocketUser= in a drop-in.
SocketMode=0600
RemoveOnStop=yes

[Install]
WantedBy=sockets.target
`;

export function serviceUnit(
  launcher: string[],
  scope: 'system' | 'user',
  command: keyof typeof KINDS,
): string {
  const [vdmount, system] = [unitCommand(launcher), scope === 'system'];
  const kind = KINDS[command];
  const config = '--config "%E/vdmount/%i.conf"';
  return `[Unit]
Description=${kind.description}
Documentation=man:vdmount(1)
${system ? systemOrder(kind) : ''}
[Service]
Type=notify
ExecStart=${vdmount} ${command} --foreground ${config}
ExecStopPost=-${vdmount} system clear-stale ${config}
SyslogIdentifier=vdmount
Restart=on-failure
RestartSec=5
# A fault in the configuration.
RestartPreventExitStatus=2
WatchdogSec=2min
# QEMU, where it reads or writes an image for us, must live until everything is flushed.
KillMode=mixed
TimeoutStopSec=5min
# A core dump would hold keys and disk contents.
LimitCORE=0
CacheDirectory=vdmount
CacheDirectoryMode=0700
StateDirectory=vdmount
StateDirectoryMode=0700
${system ? systemSettings(kind) : kind.forUser}
[Install]
WantedBy=${system ? 'multi-user' : 'default'}.target
`;
}
