# shellcheck shell=bash
# What the scripts in this folder share: getting Debian's packages.

# Installs those of the named packages that are missing.
install_packages() {
  local installed
  installed=$(dpkg-query -W -f '${db:Status-Status}\n' "$@" 2>/dev/null | grep -cx installed || true)
  if ((installed < $#)); then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
  fi
}

# apt-get or apt-cache with package lists of its own, in $lists, which include arm64. The host's
# package manager learns nothing of that architecture.
private_apt() {
  mkdir -p "${lists:?}/partial"
  "apt-$1" -o "Dir::State::Lists=$lists" -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache= \
    -o APT::Architectures::=amd64 -o APT::Architectures::=arm64 -o APT::Sandbox::User=root "${@:2}"
}

# Prints the first dependency of the package $1 whose name starts with $2.
dependency() {
  private_apt cache depends "$1" | awk -v start="$2" '$1 == "Depends:" && index($2, start) == 1 && !found++ { print $2 }'
}

# Unpacks packages into the folder $1 without installing them. The folder appears only once it is complete.
unpack() {
  local folder=$1 archive
  rm -rf "$folder.partial"
  mkdir -p "$folder.partial"
  (cd "$folder.partial" && private_apt get download -qq "${@:2}")
  for archive in "$folder.partial"/*.deb; do
    dpkg -x "$archive" "$folder.partial"
    rm "$archive"
  done
  mv "$folder.partial" "$folder"
}
