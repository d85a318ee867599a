#!/bin/sh
# Installs or upgrades the gateway as a systemd service. Run it as root from a checkout.
# With DESTDIR set, it only puts the files under that folder, and touches nothing else.
set -eu
umask 022
source=$(cd "$(dirname "$0")/.." && pwd)
root=${DESTDIR:-}
if [ -z "$root" ] && [ "$(id -u)" != 0 ]; then
    echo "This needs root: sudo $0" >&2
    exit 1
fi

"${PYTHON:-/usr/bin/python3}" -m venv "$root/opt/gateway"
"$root/opt/gateway/bin/pip" install --quiet --disable-pip-version-check "$source"
install -d "$root/usr/local/bin" "$root/etc/gateway"
install -d -m 700 "$root/etc/gateway/secrets"
ln -sf /opt/gateway/bin/gateway "$root/usr/local/bin/gateway"
install -D -m 644 "$source/systemd/gateway.service" "$root/etc/systemd/system/gateway.service"
install -D -m 644 "$source/systemd/gateway.sysusers" "$root/etc/sysusers.d/gateway.conf"
install -D -m 644 "$source/systemd/70-gateway.rules" "$root/etc/udev/rules.d/70-gateway.rules"
install -m 644 "$source/config/gateway.schema.json" "$root/etc/gateway/"
config=$root/etc/gateway/gateway.yaml
new=
if [ ! -e "$config" ]; then
    new=yes
    install -m 640 "$source/config/vehicle.yaml" "$config"
fi
[ -z "$root" ] || exit 0

systemd-sysusers gateway.conf
chgrp gateway "$config"
udevadm control --reload
udevadm trigger --subsystem-match=tty --subsystem-match=usb-serial
systemctl daemon-reload
systemctl try-restart gateway
if [ -n "$new" ]; then
    echo "Put your ports in $config (gateway scan finds them),"
    echo "then run: systemctl enable --now gateway"
fi
