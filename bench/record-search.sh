#!/usr/bin/env bash
# Usage, as root: bench/record-search.sh >bench/search-trace.txt
# Records the reads of an examiner who mounts an NTFS volume, lists every file, searches one kind of file for a word,
# and hashes the largest files. The volume holds this machine's headers, manuals and programs' documents.
set -euo pipefail
work=$(mktemp -d /var/tmp/vdmount-trace-XXXXXX)
cd "$work"
trap 'umount files export 2>/dev/null || true; rm -rf --one-file-system "$work"' EXIT
mkdir files export

truncate -s 1G volume
mkfs.ntfs -F -Q -q volume &>/dev/null
ntfs-3g -o big_writes,no_detach volume files &>/dev/null &
until mountpoint -q files; do sleep 0.1; done
cp -r /usr/include /usr/share/doc /usr/share/man /usr/share/perl /usr/sbin files
umount files && wait

nbdfuse -r export/disk --command nbdkit -s --filter=log file volume logfile=log &
until [[ -e export/disk ]]; do sleep 0.1; done
ntfs-3g -o ro export/disk files
find files -type f -printf '%s %p\n' >listing
grep -rli --include='copyright' --include='*.pm' password files >hits
sort -rn listing | sed -n '1,8s/^[0-9]* //p' | xargs -d '\n' sha256sum >hashes
umount files && sleep 1 && umount export && wait

echo '# The reads of one search of an NTFS volume, in order: offset and length in bytes.'
echo "# Recorded below ntfs-3g and the page cache by bench/record-search.sh, over $(wc -l <listing) files."
echo "# size $(stat -c %s volume)"
sed -n 's/.* Read id=[0-9]* offset=\(0x[0-9a-f]*\) count=\(0x[0-9a-f]*\).*/\1 \2/p' log | xargs printf '%d %d\n'
