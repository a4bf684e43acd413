dbLoadRecords("site.db", "P=X:")
iocInit
