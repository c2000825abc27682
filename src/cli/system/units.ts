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

const SYSTEM_ORDER = `Wants=network-online.target
After=network-online.target remote-fs.target modprobe@fuse.service
`;

const SYSTEM_SETTINGS = `
# Each is optional, and is looked for in /etc/credstore/.
${CREDENTIALS.map((name) => `LoadCredential=${name}:vdmount.%i.${name}`).join('\n')}

# Whatever gives the service a mount namespace (ProtectSystem=, PrivateTmp= and the like) hides the mount.
CapabilityBoundingSet=CAP_SYS_ADMIN CAP_DAC_OVERRIDE CAP_DAC_READ_SEARCH CAP_FOWNER
NoNewPrivileges=yes
LockPersonality=yes
RestrictAddressFamilies=AF_UNIX AF_INET AF_INET6 AF_NETLINK
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
SystemCallArchitectures=native
SystemCallFilter=@system-service @mount
SystemCallErrorNumber=EPERM
`;

const USER_SETTINGS = `
# No hardening: every such setting either hides the mount or disarms the setuid fusermount3.
`;

export function serviceUnit(launcher: string[], scope: 'system' | 'user'): string {
  const [vdmount, system] = [unitCommand(launcher), scope === 'system'];
  const config = '--config "%E/vdmount/%i.conf"';
  return `[Unit]
Description=Disk image mount %i
Documentation=man:vdmount(1)
${system ? SYSTEM_ORDER : ''}
[Service]
Type=notify
ExecStart=${vdmount} mount --foreground ${config}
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
${system ? SYSTEM_SETTINGS : USER_SETTINGS}
[Install]
WantedBy=${system ? 'multi-user' : 'default'}.target
`;
}
