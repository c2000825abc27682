#!/usr/bin/env bash
# Usage, as root: linux-boot-disk.sh EMPTY_FOLDER DISK
# Builds a raw disk that a BIOS boots: GRUB, Debian's kernel, initramfs and systemd, and an ext4 root at 1 MiB.
# The packages come through this machine's apt and are only unpacked, so nothing is installed here.
set -euo pipefail
work=$(realpath "$1") disk=$2
root=$work/root
packages=('?essential' linux-image-cloud-amd64 initramfs-tools zstd grub-pc-bin systemd-sysv e2fsprogs mawk usr-is-merged)

mkdir -p "$work/debs/partial" "$root"/usr/{bin,sbin,lib,lib64}
# With an empty status file, apt fetches every dependency.
touch "$work/status"
apt-get install -qq --download-only --no-install-recommends -o Dir::State::status="$work/status" \
  -o Dir::Cache::archives="$work/debs" -o Dir::Cache::pkgcache= -o Debug::NoLocking=1 \
  -o APT::Sandbox::User=root "${packages[@]}"
ln -s usr/{bin,sbin,lib,lib64} "$root"
for deb in "$work"/debs/*.deb; do
  dpkg-deb --fsys-tarfile "$deb" |
    tar -x -C "$root" --keep-directory-symlink --exclude=./usr/share/{doc,info,locale,man}
done

# What the packages' scripts would have done, as far as a boot needs it.
inside() { env -i PATH=/usr/sbin:/usr/bin "$(command -v chroot)" "$root" "$@"; }
kernel=$(ls "$root/lib/modules")
cp "$root/usr/share/base-passwd/passwd.master" "$root/etc/passwd"
cp "$root/usr/share/base-passwd/group.master" "$root/etc/group"
ln -s mawk "$root/usr/bin/awk"
mknod -m 666 "$root/dev/null" c 1 3
touch "$root/etc/machine-id"
echo archived >"$root/etc/hostname"
echo 'LABEL=root / ext4 defaults 0 1' >"$root/etc/fstab"
inside ldconfig
inside depmod "$kernel"
inside mkinitramfs -o /boot/initrd.img "$kernel"

# Once the system is up, this changes files and powers off.
echo 'from the base' | tee "$root/etc/motd" >"$root/root/doomed"
install -D /dev/stdin "$root/usr/local/sbin/change-files" <<'JOB'
#!/bin/sh -e
uname -r >>/root/boots
echo 'from the guest' >/etc/motd
rm -f /root/doomed
head -c 8M /dev/urandom >/root/noise
cp -a /usr/lib/udev /root/
echo "guest: wrote $(sha256sum /root/noise)"
JOB
cat >"$root/etc/systemd/system/change-files.service" <<'UNIT'
[Unit]
Requires=multi-user.target
After=multi-user.target
SuccessAction=poweroff
FailureAction=poweroff

[Service]
Type=oneshot
ExecStart=/usr/local/sbin/change-files
StandardOutput=tty
TTYPath=/dev/ttyS0
UNIT
# A login prompt would hang up the job's serial line.
ln -s /dev/null "$root/etc/systemd/system/serial-getty@.service"

mkdir -p "$root/boot/grub"
cp -r "$root/usr/lib/grub/i386-pc" "$root/boot/grub/"
cat >"$root/boot/grub/grub.cfg" <<MENU
linux /boot/vmlinuz-$kernel root=LABEL=root ro quiet console=ttyS0 no_timer_check panic=-1 systemd.unit=change-files.service
initrd /boot/initrd.img
boot
MENU
inside grub-mkimage -O i386-pc -p '(hd0,msdos1)/boot/grub' -o /boot/grub/core.img biosdisk part_msdos ext2

# GRUB's boot sector expects its core in the sectors that follow, unless told otherwise.
cat "$root"/boot/grub/{i386-pc/boot.img,core.img} >"$disk"
dd if=/dev/zero of="$disk" bs=1 seek=440 count=70 conv=notrunc status=none
truncate -s 1G "$disk"
echo 'start=2048, bootable' | sfdisk -q "$disk"
mke2fs -q -t ext4 -L root -d "$root" -E offset=1048576,nodiscard "$disk" 1023M
