#!/usr/bin/env bash
# Prints the package's copyright file: the notices of all that is linked into the
# program for $GOOS and $GOARCH. Run it in the checkout.
set -euo pipefail

# notices TITLE FOLDER prints the folder's licence files, and fails if it has none.
notices() {
	local file found=1
	for file in "$2"/{LICENSE,LICENCE,COPYING,NOTICE,PATENTS}*; do
		[[ -f $file ]] || continue
		found=0
		printf '\n%s\n%s, %s\n\n' "$(printf '=%.0s' {1..78})" "$1" "${file##*/}"
		# Debian keeps one copy of the Apache licence for all packages.
		tr -d '\r' <"$file" | awk '
			/^ *Apache License *$/ { isApache = 1; print "Apache License 2.0: see /usr/share/common-licenses/Apache-2.0."; print "" }
			!isApache || /^ *Copyright (\(c\) )?[0-9]/ { print }
			isApache && /limitations under the License/ { isApache = 0 }'
	done
	return $found
}

cat <<'END'
No licence has been chosen for scardgw itself, and this file grants none.

The program is statically linked with the software below, whose own copyright
notices and licences follow.
END

notices "Go $(go env GOVERSION), its runtime and standard library" "$(go env GOROOT)" ||
	notices "Go $(go env GOVERSION), its runtime and standard library" "$(go env GOROOT)/.." # where Homebrew has them

# A module's root must have a licence, and any folder on the way to a package may.
go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Version}} {{$.ImportPath}} {{.Dir}}{{end}}{{end}}' ./cmd/scardgw |
	while read -r module version package root; do
		while [[ $package != "$module" ]]; do
			echo "$package $version optional $root${package#"$module"}"
			package=${package%/*}
		done
		echo "$module $version required $root"
	done | LC_ALL=C sort -u |
	while read -r name version need folder; do
		notices "$name $version" "$folder" || [[ $need == optional ]] || {
			echo "copyright.sh: $name has no licence file" >&2
			exit 1
		}
	done
