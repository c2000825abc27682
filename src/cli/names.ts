/** Each is a file in commands/ that exports `command()`. In the order of the help. */
export const COMMANDS = [
  ...['mount', 'unmount', 'status', 'verify', 'create', 'info', 'map', 'measure', 'check', 'compare'],
  ...['convert', 'commit', 'rebase', 'resize', 'amend', 'snapshot', 'bitmap', 'backup', 'doctor', 'system'],
];
