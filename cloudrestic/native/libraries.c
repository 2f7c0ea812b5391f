/* Finds libcrypto and libzstd at run time. Once one is found, it stays in use. */
#include "native.h"

#include "libraries.h"

#include <dlfcn.h>

Libraries lib;

#define LOOK_UP(result, name, ...) &&(lib.name = (result(*)(__VA_ARGS__))dlsym(library, #name))

static int find_crypto(void *library)
{
    if (!(library CRYPTO_FUNCTIONS(LOOK_UP)))
        return 0;
    /* A configuration such as FIPS mode can withhold an algorithm. */
    int has_all = (lib.aes_256_ctr = lib.EVP_CIPHER_fetch(NULL, "AES-256-CTR", NULL))
                  && (lib.aes_128_ecb = lib.EVP_CIPHER_fetch(NULL, "AES-128-ECB", NULL))
                  && (lib.poly1305 = lib.EVP_MAC_fetch(NULL, "POLY1305", NULL))
                  && (lib.sha256 = lib.EVP_MD_fetch(NULL, "SHA256", NULL));
    lib.ERR_clear_error(); /* Python's ssl module shares the queue of errors. */
    return has_all;
}

static int find_zstd(void *library)
{
    return library ZSTD_FUNCTIONS(LOOK_UP);
}

static PyObject *load(PyObject *path, int *is_found, int (*find)(void *))
{
    char *name;
    if (PyBytes_AsStringAndSize(path, &name, NULL))
        return NULL;
    *is_found = *is_found || find(dlopen(name, RTLD_LAZY | RTLD_LOCAL));
    return PyBool_FromLong(*is_found);
}

static PyObject *load_crypto(PyObject *Py_UNUSED(module), PyObject *path)
{
    return load(path, &lib.has_crypto, find_crypto);
}

static PyObject *load_zstd(PyObject *Py_UNUSED(module), PyObject *path)
{
    return load(path, &lib.has_zstd, find_zstd);
}

int add_libraries(PyObject *module)
{
    static PyMethodDef functions[] = {
        {"load_crypto", load_crypto, METH_O, NULL}, {"load_zstd", load_zstd, METH_O, NULL}, {0},
    };
    return PyModule_AddFunctions(module, functions);
}
