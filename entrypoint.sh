#!/bin/sh
exec /opt/bidsbayes/bin/python -I -m bidsbayes "$@"
