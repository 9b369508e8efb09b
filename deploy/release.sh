#!/usr/bin/env bash
# Builds static programs, a .deb for each Linux target, and their checksums.
#
#   deploy/release.sh [OS/ARCH...]
#
# VERSION     the version; by default it comes from git
# MAINTAINER  the packages' Maintainer field
# DIST        the output folder; by default dist/ in the checkout
set -euo pipefail
umask 022

nfpm=github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
targets=(linux/amd64 linux/arm64 linux/arm windows/amd64 windows/arm64 darwin/amd64 darwin/arm64)
if (($#)); then targets=("$@"); fi

fail() {
	echo "release.sh: $*" >&2
	exit 2
}

# A tag such as v1.2.0 is the version of its own commit. Later commits add
# their time, so that each sorts after the one before it.
git_version() {
	local tag commit dirty=
	if ! commit=$(TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M%S --format=%cd.%h 2>/dev/null); then
		echo 0.0.0+unknown
		return
	fi
	[[ -z $(git status --porcelain) ]] || dirty=.dirty
	if [[ -z $dirty ]] && git describe --tags --match 'v[0-9]*' --exact-match 2>/dev/null; then
		return
	fi
	tag=$(git describe --tags --match 'v[0-9]*' --abbrev=0 2>/dev/null || echo 0.0.0)
	echo "$tag+git$commit$dirty"
}

# Debian wants a changelog in each package. The history itself is in git.
changelog() {
	local format='+%a, %d %b %Y %T +0000' date
	date=$(LC_ALL=C date -u -d "@$SOURCE_DATE_EPOCH" "$format" 2>/dev/null ||
		LC_ALL=C date -u -r "$SOURCE_DATE_EPOCH" "$format") # macOS
	printf 'scardgw (%s) unstable; urgency=medium\n\n  * Build of this version; the commits list its changes.\n\n -- %s  %s\n' \
		"$DEB_VERSION" "$MAINTAINER" "$date"
}

# package PROGRAM ARCH NAME
package() {
	if [[ ! -d $stage/deb ]]; then
		cp -R deploy/deb "$stage/deb"
		cp deploy/{scardgw.service,scardgw.rules,scardgw.yaml,alerts.yml,grafana-dashboard.json} "$stage/deb"
		mkdir "$stage/deb/doc"
		cp -R README.md CONTRIBUTING.md docs "$stage/deb/doc"
		mkdir "$stage/deb/doc/deploy" # the manual links to these
		cp deploy/{scardgw.service,scardgw.rules,scardgw.yaml,alerts.yml,grafana-dashboard.json} "$stage/deb/doc/deploy"
		mkdir "$stage/deb/man"
		go run -trimpath -tags manpages ./cmd/scardgw "$stage/deb/man"
		changelog >"$stage/deb/doc/changelog"
		gzip -9n "$stage"/deb/man/* "$stage/deb/doc/changelog"
		chmod -R u=rwX,go=rX "$stage/deb"
		for shell in bash zsh fish; do
			go run -trimpath ./cmd/scardgw completion $shell >"$stage/deb/completion.$shell"
		done
	fi
	cp "$1" "$stage/deb/scardgw"
	GOOS=linux GOARCH=${2%hf} bash deploy/deb/copyright.sh >"$stage/deb/doc/copyright"
	(cd "$stage/deb" && DEB_ARCH=$2 go run $nfpm package -p deb -t "$stage/out/$3" >/dev/null)
}

root=$(cd "$(dirname "$0")/.." && pwd)
dist=${DIST:-$root/dist}
[[ $dist == /* ]] || dist=$PWD/$dist
cd "$root"

known=$(go tool dist list)
for target in "${targets[@]}"; do
	grep -qxF -e "$target" <<<"$known" || fail "\"$target\" is not a target; usage: deploy/release.sh [OS/ARCH...], such as linux/arm64"
done
version=${VERSION:-$(git_version)}
version=${version#v}
[[ $version =~ ^[0-9][0-9A-Za-z.+-]*$ ]] || fail "\"$version\" is not a version, such as 1.2.0 or 1.2.0-rc1"

DEB_VERSION=$(tr - '~' <<<"$version") # to dpkg, a pre-release follows a tilde
export DEB_VERSION
unset GOOS GOARCH
# ARMv6 runs on every Raspberry Pi. The commit's time makes a build repeatable.
export CGO_ENABLED=0 GOARM=6 MAINTAINER=${MAINTAINER:-scardgw local build <root@localhost>}
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir "$stage/out"

for target in "${targets[@]}"; do
	echo "building $target" >&2
	os=${target%/*} arch=${target#*/}
	program=$stage/out/scardgw_${version}_${os}_$arch
	[[ $os != windows ]] || program+=.exe
	GOOS=$os GOARCH=$arch go build -trimpath -ldflags "-s -w -X main.version=v$version" -o "$program" ./cmd/scardgw
	case $target in
	linux/amd64 | linux/arm64) package "$program" "$arch" "scardgw_${version}_$arch.deb" ;;
	linux/arm) package "$program" armhf "scardgw_${version}_armhf.deb" ;;
	esac
done

sum=(sha256sum)
command -v sha256sum >/dev/null || sum=(shasum -a 256) # macOS
(cd "$stage/out" && "${sum[@]}" scardgw_* >SHA256SUMS)

# Only a whole release replaces the one before it.
mkdir -p "$dist"
rm -f "$dist"/scardgw_[0-9]*
mv "$stage"/out/* "$dist"
cat "$dist/SHA256SUMS"
