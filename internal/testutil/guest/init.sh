#!/busybox sh
# The guest's first process. It lays the unpacked packages over the host's files,
# both read-only, and runs the test there. Any failure ends in a kernel panic, at
# which qemu exits.
set -e
. /settings

/busybox mkdir /host /packages /changes /merged
for module in /*.ko; do /busybox insmod "$module"; done
for share in host packages; do
	/busybox mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=262144 $share /$share
done
/busybox mount -t tmpfs -o mode=755 tmpfs /changes
/busybox mkdir /changes/upper /changes/work
/busybox mount -t overlay -o lowerdir=/packages:/host,upperdir=/changes/upper,workdir=/changes/work overlay /merged
/busybox mount -t proc proc /merged/proc
/busybox mount -t sysfs sysfs /merged/sys
/busybox mount -t devtmpfs devtmpfs /merged/dev
/busybox mount -t tmpfs -o mode=755 tmpfs /merged/run
/busybox cp /scardgw /test /merged/run

export PATH=/usr/sbin:/usr/bin
exec /busybox switch_root /merged /usr/bin/busybox sh -c '
	busybox stty -onlcr
	busybox ip link set lo up
	cd "$0" && /run/test "$@"
	busybox poweroff -f' "$folder" "$@"
