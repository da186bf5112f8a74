# shellcheck shell=bash
# For the steps that boot a guest under QEMU, or that must have no way out.

kernel=$CARGO_TARGET_DIR/netem/kernel

fetch_kernel() {
    local package work=${kernel%/*}
    package=$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends: linux-image/ {print $2}')
    rm -rf "$work" && mkdir -p "$work"
    (cd "$work" && apt-get -qq -o APT::Sandbox::User=root -o Acquire::Retries=3 download "$package") &&
        dpkg --extract "$work"/*.deb "$work/unpacked" && mv "$work/unpacked" "$kernel"
}

# Starts a guest in the folder $1, with $2 as its first process. It has racs, sshd and netem.
begin_guest() {
    if [[ $(uname -sm) != "Linux x86_64" ]]; then
        echo "this step needs Debian on x86-64: its guest runs this machine's own programs" >&2
        exit 1
    fi
    # The package list may be empty, or name a kernel that has been withdrawn.
    [[ -d $kernel ]] || fetch_kernel || { apt-get -qq update && fetch_kernel; }

    guest=$1
    rm -rf "$guest/root" && mkdir -p "$guest/root/modules"
    ln -sf "$kernel"/boot/vmlinuz-* "$guest/vmlinuz"
    add "$2" /init
    add "$RACS" /usr/bin/racs
    add /bin/busybox /bin/busybox
    local program
    for program in /sbin/{ip,tc} /usr/bin/{ssh,ssh-keygen,sudo} /usr/sbin/sshd /usr/lib/openssh/sshd-* \
        /usr/libexec/sudo/sudoers.so; do
        [[ ! -e $program ]] || add "$program" "$program"
    done
    add_modules veth sch_netem sch_htb sch_tbf cls_u32
}

# Copies a program into the guest, with the libraries that it loads.
add() {
    install -D "$1" "$guest/root$2"
    { ldd "$1" || true; } 2>/dev/null | awk '{for (i = 1; i <= NF; i++) if ($i ~ /^\//) print $i}' |
        while read -r library; do install -D "$library" "$guest/root$library"; done
}

# A module that is built into the kernel has no file.
add_modules() {
    local module
    for module; do
        find "$kernel" -name "$module.ko*" -exec cp {} "$guest/root/modules" \;
    done
}

pack_guest() {
    (cd "$guest/root" && find . | cpio --quiet --create --format newc --owner 0:0) >"$guest/initramfs"
}

# Runs a command in a network namespace that has only loopback.
offline() {
    local isolated=(unshare --net)
    ((EUID == 0)) || isolated+=(--map-current-user --keep-caps)
    # shellcheck disable=SC2016
    "${isolated[@]}" sh -c 'PATH=$PATH:/sbin; ip link set lo up && exec "$@"' sh "$@"
}
