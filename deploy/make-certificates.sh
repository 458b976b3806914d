#!/usr/bin/env bash
# Make a private authority and one certificate for a cluster's scheduler, workers and client, and
# print the variables that tell Dask to require them. Usage: make-certificates.sh FOLDER
set -euo pipefail
umask 077
mkdir -p "$1"
cd "$1"
key=(-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes)
openssl req -x509 "${key[@]}" -days 90 -subj /CN=hsiscale-ca -keyout ca.key -out ca.pem \
    -addext keyUsage=critical,keyCertSign 2>/dev/null
openssl req "${key[@]}" -subj /CN=hsiscale -keyout key.pem 2>/dev/null |
    openssl x509 -req -days 90 -CA ca.pem -CAkey ca.key -set_serial 2 -out cert.pem \
        -extfile <(printf 'authorityKeyIdentifier=keyid\nextendedKeyUsage=serverAuth,clientAuth\n') \
        2>/dev/null
rm ca.key # Nobody can be admitted later.

prefix=DASK_DISTRIBUTED__COMM
echo "${prefix}__REQUIRE_ENCRYPTION=True"
echo "${prefix}__TLS__CA_FILE=$PWD/ca.pem"
for role in SCHEDULER WORKER CLIENT; do
    echo "${prefix}__TLS__${role}__CERT=$PWD/cert.pem"
    echo "${prefix}__TLS__${role}__KEY=$PWD/key.pem"
done
